"""Finger force from motor-unit spikes (Baracat et al. 2025)."""

import math
from typing import Self

from pydantic import PositiveFloat, PositiveInt, model_validator

from _somatozoo.settings import Settings
from zoo.encoders.emg import MotorUnitTracker, Tracking
from zoo.encoders.motor_units import MotorUnits
from zoo.learning.contractions import ForceLearning
from zoo.models import InputSpec, SpikingModel
from zoo.network import Network
from zoo.presets.base import ModelSettings, Plain
from zoo.presets.force_wiring import UNITS, graph_for, synapse_masks, unit_weights
from zoo.readouts import ReadoutLayout
from zoo.readouts.force import DIRECTIONS, EXTENSORS, FLEXORS, FRAME_MS, FingerForces, ForceReadout

INHIBITION = f"{EXTENSORS}->{FLEXORS}"


class PopulationRates(Settings):
    neurons: PositiveInt = 20  # for each finger and direction
    tau_ms: PositiveFloat = 200.0  # of the causal exponential kernel
    peak_rate_hz: PositiveFloat = 40.0  # stands for the largest force in the training data


class Synapses(Settings):
    """Algorithm 1: a weight from a motor unit is a whole number of equal synapses."""

    weight_pa: PositiveFloat = 4.0
    most: PositiveInt = 8  # k, between one unit and one neuron


class ForceSettings(ModelSettings):
    """Motor `units` -> `flexors` and `extensors` for each finger -> their mean rates -> force.

    The force is the difference of the two mean rates. In `force/adexp`, the extensors inhibit their
    finger's flexors through fixed synapses, at inference only. The first weights and the learning
    rate are scaled to the units' summed rate, so one config serves 1 unit or 200. Flexors and
    extensors are scaled apart if their input differs more than threefold.

    The paper gives no neuron constants, learning rate, cap on synapses or strength of inhibition.
    Those in the config are ours.
    """

    readout: PopulationRates = PopulationRates()
    learning: ForceLearning = ForceLearning()
    # None: float weights. `{}` trains whole numbers of synapses, which are rounded stochastically
    # after each update.
    synapses: Synapses | None = None

    @property
    def frame_steps(self) -> int:
        return round(FRAME_MS / self.network.dt_ms)

    @model_validator(mode="after")
    def _has_the_populations(self) -> Self:
        populations = self.network.populations
        if UNITS not in populations or not populations[UNITS].is_source:
            raise ValueError(f"network.populations needs '{UNITS}', with neuron: {{model: source}}")
        self.require_neurons(*DIRECTIONS)
        for name in DIRECTIONS:
            if not any(each.target == name for each in self.network.projections):
                raise ValueError(f"network.projections has none that ends on '{name}'")
        if not math.isclose(self.frame_steps * self.network.dt_ms, FRAME_MS):
            raise ValueError(f"network.dt_ms must divide the frame of {FRAME_MS} ms")
        return self

    def assemble(self, sizes: Plain, seed: int = 0) -> SpikingModel:
        own, dt_ms = self.readout, self.network.dt_ms
        network = Network(graph_for(self.network, sizes, own.neurons), seed)
        network.masks = synapse_masks(network.graph, sizes, own.neurons)
        for weights_pa, scale in unit_weights(network, sizes).items():
            weights_pa.data *= scale
        network.constrain()
        directions = {n: network.layout.sizes[n] for n in DIRECTIONS if n in sizes["routes"]}
        layout = ReadoutLayout(directions, FingerForces(sizes["fingers"]), dt_ms, self.frame_steps)
        readout = ForceReadout(layout, own.tau_ms, sizes["peak_pct_mvc"] / own.peak_rate_hz)
        return self.of_spikes(sizes, network, readout)

    def of_spikes(self, sizes: Plain, network: Network, readout: ForceReadout) -> SpikingModel:
        """Return these parts as a model that takes the units' spike counts."""
        step_hz = 1000 / network.graph.dt_ms
        inputs = InputSpec(
            UNITS, sizes.get("rate_hz"), step_hz, counts=True, frame=self.frame_steps
        )
        return SpikingModel(MotorUnits(sizes), network, readout, inputs)


class EmgSettings(ForceSettings):
    """The same decoder, behind an encoder that finds the motor units in raw EMG."""

    encoder: Tracking = Tracking()

    def assemble(self, sizes: Plain, seed: int = 0) -> SpikingModel:
        decoder, rate_hz = super().assemble(sizes, seed), sizes["rate_hz"]
        inputs = InputSpec(UNITS, rate_hz, rate_hz, encoded_frame=self.frame_steps)
        encoder = MotorUnitTracker(self.encoder, sizes)
        return SpikingModel(encoder, decoder.network, decoder.readout, inputs)
