"""Chains of `zoo.nn` layers in which every option is on, and every layer fires."""

import torch
from torch import nn

import zoo

# Each model's options, and the size of the currents that make it fire.
MODELS = {
    "LIF": ({"tau_synapse_ms": 2, "reset": "subtract", "learn": ["tau_ms", "threshold"]}, 1),
    "AdLIF": (
        {"ranges": {"tau_ms": (2, 9)}, "learn": ["tau_ms", "tau_adaptation_ms", "a", "b"]},
        9,
    ),
    "AdExp": ({"refractory_ms": 3, "learn": ["rest_mv", "leak_ns", "threshold_mv"]}, 5000),
    "Izhikevich": ({"surrogate": "arctan", "learn": ["a", "b", "d_pa"]}, 40),
}


def chain(model, sizes, recurrent=False, delays=False, dtype=torch.float64):
    """Two layers of the model on `sizes[0]` inputs, and integrators."""
    torch.manual_seed(0)
    (options, gain), layers = MODELS[model], []
    for inputs, size in zip(sizes, [*sizes[1:], 3], strict=True):
        linear = nn.Linear(inputs, size)
        linear.weight.data *= gain
        linear.bias.data.uniform_(0.2 * gain, 0.5 * gain)
        layers += [zoo.nn.Delay(inputs, max_delay_ms=5)] * delays
        layers += [linear, getattr(zoo.nn, model)(size, recurrent=recurrent, **options)]
    layers[-1] = zoo.nn.LI(3, tau_ms=[3, 5, 40], learn="tau_ms")
    return zoo.nn.Sequential(*layers).to(dtype)


def spikes(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(1)) < 0.3


def output_and_gradients(net, call, x):
    y = call(x)
    loss = (y.cpu() * torch.randn(y.shape, generator=torch.Generator().manual_seed(2))).sum()
    leaves = [*net.parameters(), *[x] * x.requires_grad]
    return y, *torch.autograd.grad(loss, leaves, materialize_grads=True)


def assert_alike(ours, reference, tolerance=1e-9):
    for found, expected in zip(ours, reference, strict=True):
        scale = max(expected.abs().max(), 1e-30)
        torch.testing.assert_close(found / scale, expected / scale, rtol=0, atol=tolerance)
