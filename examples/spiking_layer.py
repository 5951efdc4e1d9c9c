"""A spiking layer inside an ordinary PyTorch model, trained in an ordinary loop."""

import torch
from torch import nn

import zoo


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.filters = nn.Conv1d(2, 32, kernel_size=8)
        self.neurons = zoo.nn.LIF(32, tau_ms=5, learn=["tau_ms"])
        self.readout = nn.Linear(32, 2)

    def forward(self, signals):  # [batch, channel, time]
        currents = self.filters(signals).transpose(1, 2)  # the layers take [batch, time, neuron]
        return self.readout(self.neurons(currents).mean(1))


def vibrations(trials):
    """Simulated: class 1 vibrates three times as fast as class 0."""
    labels = torch.randint(2, (trials,))
    phases = torch.outer(0.3 + 0.6 * labels, torch.arange(80.0))[:, None]
    return (phases + 6 * torch.rand(trials, 2, 1)).sin() + torch.randn(trials, 2, 80) / 2, labels


torch.manual_seed(0)
net = Net()
optimiser = torch.optim.Adam(net.parameters(), lr=0.02)
for _ in range(80):
    signals, labels = vibrations(32)
    optimiser.zero_grad()
    nn.functional.cross_entropy(net(signals), labels).backward()
    optimiser.step()

signals, labels = vibrations(200)
accuracy = (net(signals).argmax(1) == labels).float().mean()
print(f"{accuracy:.0%} of new trials")
