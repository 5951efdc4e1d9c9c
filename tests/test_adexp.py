"""The AdExp neuron against an adaptive-step solution, and its kernels against its pure step."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from zoo.network import Graph, Network, noise_keys
from zoo.neurons import AdExp


def alone(neuron, dt_ms=1.0, backend="auto"):
    populations = {"cell": {"size": 1, "neuron": {"model": "adexp", **neuron}}}
    return Network(Graph.parse({"dt_ms": dt_ms, "populations": populations}), backend=backend)


def spike_times_ms(neuron, current_pa, dt_ms, duration_ms=300):
    steps = torch.zeros(round(duration_ms / dt_ms), dtype=torch.long)
    network = alone(neuron, dt_ms).double()
    activity = network(
        {"cell": torch.full((1, 1, 1), current_pa)}, sample_of_step=steps, record=True
    )
    return (activity.spikes["cell"].step.numpy() + 1) * dt_ms


def reference_ms(n, current_pa, duration_ms=300):
    def slopes(_, state):
        v, w = state
        upswing = n.slope_mv and n.slope_mv * np.exp(min((v - n.threshold_mv) / n.slope_mv, 30))
        dv = (n.leak_ns * (n.rest_mv - v + upswing) - w + current_pa) / n.capacitance_pf
        return dv, (n.adaptation_ns * (v - n.rest_mv) - w) / n.tau_adaptation_ms

    def peak(_, state):
        return state[0] - (n.peak_mv if n.slope_mv else n.threshold_mv)

    peak.terminal = True
    times, state = [0.0], (n.rest_mv, 0.0)
    while True:
        run = solve_ivp(slopes, (times[-1], duration_ms), state, events=peak, rtol=1e-9, atol=1e-9)
        if not run.status:
            return np.array(times[1:])
        times.append(run.t[-1])
        state = n.reset_mv, run.y[1, -1] + n.adaptation_pa


# Adapting, with a hard threshold, and bursting. (Near a reset of −48 mV the bursts are irregular,
# and any two solutions part.)
@pytest.mark.parametrize("neuron", [{}, {"slope_mv": 0}, {"reset_mv": -47}], ids=str)
def test_spike_times_converge_to_an_adaptive_step_solution(neuron):
    expected = reference_ms(AdExp(**neuron), 1000.0)
    assert len(expected) >= 8
    np.testing.assert_allclose(spike_times_ms(neuron, 1000.0, 0.002), expected, atol=0.15)
    assert abs(len(spike_times_ms(neuron, 1000.0, 1.0)) - len(expected)) <= 1


@pytest.mark.parametrize("backend", ["fused", "pure"])
@pytest.mark.parametrize("slope_mv", [0, 1e-3, 2])
def test_states_and_gradients_are_finite_for_any_input(backend, slope_mv):
    sizes_pa = torch.tensor([0, 6e2, 6e8, 3e38])
    signs = torch.tensor([1.0, -1]).repeat_interleave(15).repeat(2)
    current = (sizes_pa[:, None] * signs)[..., None].requires_grad_()
    activity = alone({"slope_mv": slope_mv}, backend=backend)({"cell": current})
    (activity.counts["cell"].sum() + activity.state.variables.sum()).backward()
    assert activity.counts["cell"].flatten().tolist()[2:] == [30, 30]
    assert activity.state.variables.isfinite().all()
    assert current.grad.isfinite().all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-9)])
def test_kernels_give_the_spikes_and_gradients_of_the_pure_step(dtype, tolerance):
    cells = {"size": 13, "noise": {}, "neuron": {"model": "adexp", "refractory_ms": 3}}
    loop = {"source": "cells", "target": "cells", "initial_pa": [-150, 150]}
    graph = Graph.parse({"populations": {"cells": cells}, "projections": [loop]})
    generator, results = torch.Generator().manual_seed(0), []
    current = 2500 * torch.rand(2, 150, 13, generator=generator, dtype=dtype)
    current[:, 70, :2] = torch.tensor([1e6, -1e6])  # beyond the limits of V
    weights = torch.randn(2, 5, 13, generator=generator)
    for backend in ("fused", "pure"):
        network, inputs = (
            Network(graph, backend=backend).to(dtype),
            current.clone().requires_grad_(),
        )
        counts, _, state = network(
            {"cells": inputs}, noise_keys=noise_keys(0, [0, 1]), bin_steps=30
        )
        ((counts["cells"] * weights).sum() + 1e-3 * state.variables.sum()).backward()
        results.append((counts["cells"], inputs.grad, *(p.grad for p in network.parameters())))
    assert results[0][0].sum() > 100
    assert torch.equal(results[0][0], results[1][0])
    for fused, pure in zip(*results, strict=True):
        scale = pure.abs().max()
        torch.testing.assert_close(fused / scale, pure / scale, rtol=0, atol=tolerance)
