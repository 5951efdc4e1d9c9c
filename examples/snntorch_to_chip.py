"""Train in snnTorch, export to NIR, and run the network here and on the DYNAP-SE emulator."""

import nir
import snntorch as snn
import torch
from snntorch import utils
from snntorch.export_nir import export_to_nir

import zoo
from zoo.dynapse import Emulator


def trials(number: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Simulated spikes, [trial, step, 12 inputs]. A class makes its four inputs fire faster."""
    labels = torch.randint(3, (number,))
    chance = torch.where(torch.arange(12) // 4 == labels[:, None], 0.3, 0.15)
    return (torch.rand(number, 50, 12) < chance[:, None]).float(), labels


def leaky(size: int) -> snn.Leaky:
    # snnTorch's exporter needs a value for each neuron, and writes a reset to zero in any case.
    beta, threshold = torch.full((size,), 0.9), torch.ones(size)
    return snn.Leaky(beta, threshold, reset_mechanism="zero", init_hidden=True)


def run_in_snntorch(inputs: torch.Tensor) -> torch.Tensor:
    utils.reset(net)
    return torch.stack([net(step) for step in inputs.unbind(1)], 1)


torch.manual_seed(0)
net = torch.nn.Sequential(torch.nn.Linear(12, 24), leaky(24), torch.nn.Linear(24, 3), leaky(3))
optimiser = torch.optim.Adam(net.parameters(), 0.01)
for _ in range(60):
    inputs, labels = trials(32)
    optimiser.zero_grad()
    torch.nn.functional.cross_entropy(run_in_snntorch(inputs).sum(1), labels).backward()
    optimiser.step()
nir.write("network.nir", export_to_nir(net, torch.zeros(12)))

imported = zoo.load_nir("network.nir", spiking_input=True)
on_chip = imported.on_chip(Emulator(0), step_ms=10)  # a spike in every step is then 100 Hz

inputs, labels = trials(200)
spikes = {
    "snnTorch": run_in_snntorch(inputs).detach(),
    "imported": imported.predict(inputs),
    "emulator": on_chip.predict(inputs),
}
for name, each in spikes.items():
    print(f"{name}: accuracy {(each.sum(1).argmax(1) == labels).float().mean():.3f}")
