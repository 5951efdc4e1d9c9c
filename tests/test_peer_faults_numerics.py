"""Faults of devices, precision and dynamics that users of other libraries met, on every model.

Guarded elsewhere:
- AdExp's spike times match a fine-step reference, also at zero slope (nest-simulator#114,
  PyNN#367): test_adexp.py, test_spike_times_converge_to_an_adaptive_step_solution
"""

import math

import pytest
import torch
from torch.nn.functional import cosine_similarity

from tests.tiny_models import GRADIENT_CONFIGS, drive, model, untrained
from zoo.network import Graph, Network, noise_keys
from zoo.neurons import LIF, AdExp, AdLIF, Cuba, Cuneate, Izhikevich

__all__ = ["model"]

BACKENDS = pytest.mark.parametrize("backend", ["fused", "pure"])
# Each model, with a current that makes it fire within two steps of 0.2 ms.
NEURONS = [(LIF(), 3e3), (AdExp(), 3e4), (Cuba(), 8e4), (Izhikevich(), 300), (Cuneate(), 2e3)]


@pytest.mark.parametrize("target", ["meta", torch.float64], ids=str)
def test_everything_follows_a_model_that_is_moved(model, target):
    """snntorch#225, snntorch#274: the membranes stayed on the old device."""
    network, keys = model.network, noise_keys(0, [0, 1])
    inputs = drive(network, steps=1)
    before = network(inputs, noise_keys=keys).state
    model.to(target)
    tensors = [*model.parameters(), *model.buffers()]
    for state in (None, before):
        counts, _, after = network(inputs, state, noise_keys=keys)
        tensors += [*counts.values(), *after[1:]]
    assert all(target in (x.device.type, x.dtype) for x in tensors if x.is_floating_point())


@BACKENDS
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16], ids=str)
def test_results_keep_the_dtype_of_model_and_input(model, backend, dtype):
    """snntorch#422: float64 went in and float32 spikes came out."""
    network, state = model.network.to(dtype), None
    network.backend = backend
    inputs = {name: values.to(dtype) for name, values in drive(network, steps=2).items()}
    for _ in range(3):
        counts, _, state = network(inputs, state, noise_keys=noise_keys(0, [0, 1]))
        assert {each.dtype for each in counts.values()} == {dtype}
        assert {each.dtype for each in state[1:]} == {torch.promote_types(dtype, torch.float32)}


@BACKENDS
@pytest.mark.parametrize("weights", [torch.float32, torch.bfloat16], ids=str)
def test_a_slow_decay_still_decays_in_bfloat16(backend, weights):
    """spikingjelly#111. Here V falls by 0.02 mV a step, and bfloat16 resolves 0.25 mV."""
    cells = {"size": 1, "neuron": {"capacitance_pf": 1000}}
    network = Network(Graph.parse({"populations": {"cells": cells}}), backend=backend).to(weights)
    state = network.resting_state(1)
    state.variables[0, 0] += 10
    with torch.autocast("cpu", torch.bfloat16):
        state = network({"cells": torch.zeros(1, 100, 1, dtype=torch.bfloat16)}, state).state
    assert state.variables[0, 0].item() == pytest.approx(-70 + 10 * math.exp(-100 / 500), abs=0.01)


def test_autocast_does_not_reach_the_synapses(model):
    """spikingjelly#111: in half precision, a kernel's gradients were far off."""
    network, results = model.network, []
    network.backend = "pure"  # its projections are matrix products, as on a GPU
    ((name, values),) = drive(network, steps=8).items()
    for enabled in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled):
            variables = network({name: values.requires_grad_()}).state.variables
        results.append((variables, *torch.autograd.grad(variables.sum(), values)))
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize("config", GRADIENT_CONFIGS)
def test_training_gradients_under_autocast_are_near_those_of_float32(config):
    """spikingjelly#111, for the encoder, the readout and the loss."""
    (model, batches), gradients = untrained(config), []
    trained = [p for p in model.parameters() if p.requires_grad]
    for enabled in (False, True):
        with torch.autocast("cpu", torch.bfloat16, enabled):
            loss = model.training_step(batches[0], 0)
        gradients.append(torch.cat([g.flatten() for g in torch.autograd.grad(loss, trained)]))
    exact, rough = gradients
    assert cosine_similarity(exact, rough, dim=0, eps=1e-30) > 0.99
    assert rough.norm().item() == pytest.approx(exact.norm().item(), rel=0.05)


def two_steps(step, neuron, largest_pa):
    """The spikes, state and gradient of two calls, in float64."""
    current_pa = largest_pa * torch.tensor([0.01, 0.3, 1.1], dtype=torch.float64).requires_grad_()
    state = tuple(torch.full_like(current_pa, value) for value in neuron.resting_state())
    results = []
    for _ in range(2):
        spikes, state = step(tuple(state), current_pa, current_pa / 100, current_pa / 300, 0.2)
        results += [spikes, *state]
    assert 0 < spikes.count_nonzero() < 3
    return *results, *torch.autograd.grad(sum(results).sum(), current_pa)


@pytest.mark.slow
@pytest.mark.parametrize(("neuron", "largest_pa"), NEURONS, ids=lambda x: getattr(x, "model", ""))
def test_the_compiled_step_is_one_graph_and_equals_the_eager_one(neuron, largest_pa):
    """pytorch#188074: a compiled LIF disagreed with its float64 reference."""
    # Inductor takes long, so it gets the neuron of that report, and the others are only traced.
    backend = "inductor" if neuron.model == "lif" else "aot_eager"
    compiled = torch.compile(neuron.step, fullgraph=True, backend=backend)
    expected = two_steps(neuron.step, neuron, largest_pa)
    torch.testing.assert_close(two_steps(compiled, neuron, largest_pa), expected, rtol=1e-9, atol=0)


@BACKENDS
def test_states_and_gradients_are_finite_at_a_million_times_rheobase(model, backend):
    """nest-simulator#2420: AdExp blew up under strong input."""
    network = model.network
    network.backend = backend
    currents_pa = torch.tensor([6e8, -6e8]).reshape(2, 1, 1).requires_grad_()
    inputs = {
        name: currents_pa.expand(2, 6, population.size)
        for name, population in network.graph.populations.items()
        if not population.is_source
    }
    counts, _, state = network(inputs)
    (sum(each.sum() for each in counts.values()) + state.variables.sum()).backward()
    for name in inputs:
        rebounds = isinstance(network.graph.populations[name].neuron, AdLIF)
        assert counts[name][0].all() and (rebounds or not counts[name][1].any())
    assert state.variables.isfinite().all()
    gradients = [currents_pa.grad, *(p.grad for p in network.parameters() if p.grad is not None)]
    assert all(each.isfinite().all() for each in gradients)


@BACKENDS
def test_recurrent_drive_breaks_neither_reset_nor_refractoriness(model, backend):
    """snntorch#159: the reset ignored recurrent input, so neurons fired on every step."""
    graph = model.network.graph
    for neuron in {each.neuron for each in graph.populations.values() if not each.is_source}:
        # A cuneate neuron moves on after its reset within a step, unless that is one substep.
        dt_ms = getattr(neuron, "substep_ms", graph.dt_ms)
        loop = {"source": "cells", "target": "cells", "initial_pa": [1e4, 2e4], "delay_ms": dt_ms}
        populations = {"cells": {"size": 2, "neuron": neuron}}
        looped = Graph.parse({"dt_ms": dt_ms, "populations": populations, "projections": [loop]})
        network, state, fired = Network(looped, backend=backend), None, []
        if isinstance(neuron, Cuneate):
            reset_mv = neuron.leak_mv + neuron.boost_mv
        elif isinstance(neuron, AdLIF):
            reset_mv = 0
        else:
            reset_mv = neuron.c_mv if isinstance(neuron, Izhikevich) else neuron.reset_mv
        for step in range(35):
            kick_pa = torch.full((1, 1, 2), 1e6 if step == 0 else 0.0)  # then the loop takes over
            with torch.no_grad():
                counts, _, state = network({"cells": kick_pa}, state)
            if step and counts["cells"][0, 0, 0]:
                fired.append(step)
                assert state.variables[0, 0].item() == pytest.approx(reset_mv)
        shortest_ms = dt_ms * torch.tensor(fired).diff().min().item()
        assert shortest_ms == pytest.approx(max(getattr(neuron, "refractory_ms", 0), dt_ms))
