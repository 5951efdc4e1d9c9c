"""An encoder, a neuron and a readout of your own, trained and streamed."""

import torch

import datamodules
import zoo
from zoo.encoders import Encoder
from zoo.neurons import Neuron, spike
from zoo.readouts import Readout


@zoo.register("delta")
class Delta(Encoder):  # one afferent for each channel's rise, and one for its fall
    def __init__(self, settings, channels, seed):
        super().__init__(settings, channels)
        self.afferents, self.memory = 2 * channels, 1

    def encode(self, signals, rate_hz):
        change = (signals[..., 1:, :] - signals[..., :-1, :]) / self.largest
        return 20 * torch.cat([change, -change], -1).relu()  # the config's thresholds are 1


@zoo.register("integrator")
class Integrator(Neuron):  # no leak, and a spike takes the threshold off the charge
    threshold: float = 5.0

    def resting_state(self):
        return (0.0,)

    def step(self, state, current_pa, excitation, inhibition, dt_ms):
        charge = state[0] + current_pa + excitation - inhibition
        spikes = spike(charge - self.threshold, 2.0)
        return spikes, (charge - self.threshold * spikes.detach(),)


@zoo.register("recent")
class Recent(Readout):  # a linear map of the neurons' recent rates
    def __init__(self, settings, layout):
        super().__init__(settings, layout)
        self.linear = torch.nn.Linear(self.neurons, self.estimates)
        self.state_widths = {"rates": self.neurons}

    def step(self, counts, state):
        rates = 0.9 * state["rates"] + 0.1 * counts
        return self.linear(rates), {"rates": rates}


labels = torch.arange(120) % 2  # slow and fast vibrations, simulated
signals = (torch.outer(0.1 + labels / 2, torch.arange(50))[..., None] + torch.rand(120, 1, 3)).sin()
data = datamodules.from_arrays(signals=signals, rate_hz=100, labels=labels)
parts = {"model.encoder": {"kind": "delta"}, "model.readout": {"kind": "recent"}}
parts["model.network.populations.output.neuron"] = {"model": "integrator"}
task = zoo.train("general/classifier", data, overrides=parts | {"updates": 60})
print("test accuracy:", task.provenance["metrics"]["accuracy"])
stream = task.stream(rate_hz=100)
print([stream.push(chunk) for chunk in signals[1].split(10)][-1])
