import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from _somatozoo.errors import InputError
from zoo.network import Graph, Network, noise_keys
from zoo.network.timescale import stretched

KINDS = {
    "regular spiking": {"a": 0.02, "b": 0.2, "c_mv": -65, "d_pa": 8},
    "chattering": {"a": 0.02, "b": 0.2, "c_mv": -50, "d_pa": 2},
    "fast spiking": {"a": 0.1, "b": 0.2, "c_mv": -65, "d_pa": 2},
}


def spike_steps(currents_pa, dt_ms, backend="fused", **parameters):
    population = {"size": 1, "neuron": {"model": "izhikevich", **parameters}}
    graph = Graph.parse({"dt_ms": dt_ms, "populations": {"n": population}})
    inputs = {"n": torch.as_tensor(currents_pa)[None, :, None]}
    with torch.no_grad():
        return (
            Network(graph, backend=backend).double()(inputs, record=True).spikes["n"].step.numpy()
        )


def exact_spike_times_ms(current_pa, duration_ms, a, b, c_mv, d_pa):
    """An adaptive Runge-Kutta solution that stops at each peak."""

    def slopes(t, y):
        return 0.04 * y[0] ** 2 + 5 * y[0] + 140 - y[1] + current_pa, a * (b * y[0] - y[1])

    def peak(t, y):
        return y[0] - 30

    peak.terminal = True
    times, start, state = [], 0.0, (-65, -65 * b)
    while True:
        run = solve_ivp(slopes, (start, duration_ms), state, events=peak, rtol=1e-9, atol=1e-9)
        if run.status != 1:
            return np.array(times)
        start, state = run.t[-1], (c_mv, run.y[1, -1] + d_pa)
        times.append(start)


@pytest.mark.parametrize("kind", KINDS)
def test_spike_times_converge_on_the_exact_solution(kind):
    exact = exact_spike_times_ms(10, 150, **KINDS[kind])
    assert len(exact) >= 4
    errors_ms = []
    for dt_ms in (0.01, 0.001):
        steps = spike_steps(np.full(round(160 / dt_ms), 10.0), dt_ms, **KINDS[kind])
        errors_ms.append(np.abs((steps[: len(exact)] + 1) * dt_ms - exact).max())
    assert errors_ms[1] < 0.1
    assert errors_ms[1] < errors_ms[0] / 5  # a first-order method


def test_the_afferents_step_keeps_the_rate_within_two_percent():
    exact = exact_spike_times_ms(15, 500, **KINDS["regular spiking"])
    steps = spike_steps(np.full(5200, 15.0), 0.1)
    assert steps[len(exact) - 1] * 0.1 == pytest.approx(exact[-1], rel=0.02)


@pytest.mark.parametrize("backend", ["fused", "pure"])
def test_a_tenth_of_the_speed_is_a_step_of_a_tenth_for_each_millisecond(backend):
    currents = np.repeat(
        np.random.default_rng(0).uniform(0, 400, 80) * (np.arange(80) % 20 < 12), 10
    )
    v, u, expected = -65.0, -13.0, []
    for step, current in enumerate(currents):
        v, u = v + 0.1 * (0.04 * v**2 + 5 * v + 140 - u + current), u + 0.1 * 0.02 * (0.2 * v - u)
        if v >= 30:
            v, u = -65, u + 8
            expected.append(step)
    assert len(expected) > 20
    assert spike_steps(currents, 1.0, backend, speed=0.1).tolist() == expected


@pytest.mark.parametrize("dt_ms", [0.1, 0.5, 1.0])
@pytest.mark.parametrize("current_pa", [-50.0, -500.0, -1e7])
def test_inhibition_never_causes_spikes(dt_ms, current_pa):
    assert not len(spike_steps(np.full(300, current_pa), dt_ms))


def test_an_unstable_step_is_refused():
    with pytest.raises(InputError, match="dt_ms 2 exceeds the 1 ms"):
        spike_steps([0.0], 2.0)


def mixed_graph():
    izhikevich = {"model": "izhikevich", "speed": 0.8}
    return Graph.parse(
        {
            "dt_ms": 0.5,
            "populations": {
                "a": {"size": 5, "neuron": izhikevich, "noise": {"weight_pa": 1}},
                "b": {"size": 9, "neuron": izhikevich | KINDS["fast spiking"], "bias_pa": 3},
                "c": {"size": 3, "bias_pa": 60},
            },
            "projections": [
                {"source": "a", "target": "b", "delay_ms": 0, "initial_pa": [-30, 30]},
                {"source": "b", "target": "b", "delay_ms": 1.5, "initial_pa": [-8, 4]},
                {"source": "b", "target": "c", "delay_ms": 0.5, "initial_pa": [-5, 20]},
            ],
        }
    )


def mixed_run(graph, backend):
    network = Network(graph, backend=backend).double()
    generator = torch.Generator().manual_seed(0)
    currents = (5 + 60 * torch.randn(2, 150, 5, generator=generator)).double()
    currents[:, 70:73] = -2000  # down to the floor
    currents.requires_grad_()
    counts, _, state = network({"a": currents}, noise_keys=noise_keys(0, [0, 1]), bin_steps=1)
    spikes = torch.cat([counts[name] for name in "abc"], 2)
    loss = (spikes * torch.randn(spikes.shape, generator=generator)).sum() + state.variables.sum()
    return spikes, torch.autograd.grad(loss, [currents, *network.parameters()])


def test_the_kernels_match_the_pure_step_in_spikes_and_gradients():
    (spikes, gradients), (expected, expected_gradients) = (
        mixed_run(mixed_graph(), backend) for backend in ("fused", "pure")
    )
    assert all(part.sum() > 5 for part in spikes.split([5, 9, 3], 2))
    assert torch.equal(spikes, expected)
    for found, wanted in zip(gradients, expected_gradients, strict=True):
        assert wanted.abs().max() > 0
        torch.testing.assert_close(found, wanted, rtol=1e-7, atol=1e-10)


def test_a_stretched_graph_fires_on_the_same_steps():
    slow = stretched(mixed_graph(), 28.08)
    assert slow.dt_ms == pytest.approx(14.04)
    assert slow.populations["c"].neuron.tau_ex_ms == pytest.approx(8 * 28.08)
    assert torch.equal(mixed_run(slow, "fused")[0], mixed_run(mixed_graph(), "fused")[0])
