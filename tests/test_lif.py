"""The LIF neuron against closed forms and against snnTorch."""

import math

import pytest
import snntorch
import torch
from snntorch import surrogate

from zoo.network import Graph, Network
from zoo.neurons import LIF, LIFState
from zoo.neurons.surrogate import spike

BACKENDS = pytest.mark.parametrize("backend", ["fused", "pure"])


@BACKENDS
def test_intervals_match_the_closed_form(backend):
    graph = Graph.parse({"dt_ms": 0.05, "populations": {"cells": {"size": 3}}})
    current_pa = torch.tensor([39.9, 50.0, 120.0]).expand(1, 3000, 3)
    spikes = Network(graph, backend=backend)({"cells": current_pa}, record=True).spikes["cells"]
    assert 0 not in spikes.neuron  # rheobase is g_L · (V_th − E_L) = 40 pA
    for neuron, pa in ((1, 50), (2, 120)):
        intervals_ms = 0.05 * spikes.step[spikes.neuron == neuron].diff()
        expected_ms = 2 + 20 * math.log(pa / (pa - 40))
        assert intervals_ms.tolist() == pytest.approx([expected_ms] * len(intervals_ms), abs=0.11)
        assert len(intervals_ms) >= 3


@BACKENDS
def test_recurrent_drive_cannot_break_reset_or_refractoriness(backend):
    graph = Graph.parse(
        {
            "populations": {"cells": {"size": 4, "neuron": {"refractory_ms": 5}}},
            "projections": [{"source": "cells", "target": "cells", "initial_pa": [1e4, 2e4]}],
        }
    )
    activity = Network(graph, backend=backend)({"cells": torch.full((1, 101, 4), 1e6)}, record=True)
    spikes = activity.spikes["cells"]
    assert spikes.step[spikes.neuron == 0].tolist() == list(range(0, 101, 5))
    assert activity.state.variables[0, :4].tolist() == [-70] * 4


def test_spikes_equal_snntorch():
    lif = LIF(refractory_ms=0)
    graph = Graph(populations={"cells": {"size": 20, "neuron": lif}})
    current_pa = 120 * torch.rand(2, 300, 20, generator=torch.Generator().manual_seed(0))
    ours = Network(graph)({"cells": current_pa}, bin_steps=1).counts["cells"]

    leaky = snntorch.Leaky(beta=1 - 2 / 40, threshold=20.0, reset_mechanism="zero")
    above_rest_mv, theirs = torch.zeros(2, 20), []
    for sample in current_pa.unbind(1):
        spikes, above_rest_mv = leaky(sample / 40, above_rest_mv)
        theirs.append(spikes)
    assert ours.sum() > 200
    assert torch.equal(ours, torch.stack(theirs, 1))


def test_surrogate_is_snntorchs_fast_sigmoid_with_unit_area():
    x = torch.linspace(-9, 9, 50, requires_grad=True)
    (ours,) = torch.autograd.grad(spike(x, width_mv=2.0).sum(), x)
    (theirs,) = torch.autograd.grad(surrogate.fast_sigmoid(slope=1 / 2)(x).sum(), x)
    torch.testing.assert_close(ours, theirs / (2 * 2.0))


def test_the_step_traces_as_one_graph():
    lif = LIF()
    state = LIFState(*(torch.full((2, 3), value) for value in lif.resting_state()))
    inputs = torch.tensor([10.0, 500, 2000]).expand(2, 3), torch.ones(2, 3), torch.zeros(2, 3)
    traced = torch.compile(lif.step, fullgraph=True, backend="eager")
    for _ in range(2):
        expected = lif.step(state, *inputs, 1.0)
        torch.testing.assert_close(traced(state, *inputs, 1.0), expected)
        state = expected[1]
