"""The cuneate neuron and its learning rules, against values from outside this code."""

import numpy as np
import pytest
import torch

from zoo.encoders.type_two import TypeTwoEncoder, TypeTwoEncoding
from zoo.learning.calcium import Plasticity, Response, Synapses, local_calcium, respond
from zoo.network import Graph, Network, Population, Projection
from zoo.neurons import Cuneate, CuneateState, Izhikevich, SpikeSource

SYNAPSE_NS = 230 / 126


def network(first, afferents, neurons, cell=None, backend="auto"):
    populations = {
        "a": Population(size=afferents, neuron=first),
        "c": Population(size=neurons, neuron=cell or Cuneate()),
    }
    wiring = (Projection(source="a", target="c", delay_ms=0),)
    graph = Graph(populations=populations, projections=wiring)
    return Network(graph, backend=backend).requires_grad_(False)


def poisson(rate_hz, steps=300, afferents=12, seed=0):
    chance = torch.rand(steps, afferents, generator=torch.Generator().manual_seed(seed))
    return (chance < rate_hz / 1000).float()


# The expected values of the next three tests are from a separate simulation at 0.02 ms.
def test_rest_and_rates_under_a_steady_conductance():
    net = network(SpikeSource(), 1, 6)
    # A spike in every step holds g at four times the weight.
    net.weights_pa["a->c"][0] = torch.tensor([0, 1, 1.5, 2, 5, 10]) / 4
    counts, _, state = net({"a": torch.ones(1, 1000, 1)})
    silent, weak, above, *rates_hz = counts["c"][0, 0].tolist()
    assert (silent, weak) == (0, 0) and above > 0
    assert rates_hz == pytest.approx([87, 203, 275], rel=0.03)
    rest = CuneateState(*state.variables[0, net.layout.variables["c"]].reshape(-1, 6)[:, 0])
    assert (rest.v_mv, rest.calcium_nm) == pytest.approx((-61.89, 103.7), abs=0.05)


@pytest.mark.parametrize(
    ("calcium_ns", "expected_ms"), [(21, [6.1, 6.8, 7.5, 8.6, 33.1, 50.7]), (0, [])]
)
def test_rebound_needs_the_calcium_channel(calcium_ns, expected_ms):
    net = network(SpikeSource(), 1, 1, Cuneate(calcium_ns=calcium_ns, substep_ms=0.02))
    current_pa = torch.zeros(1, 1000, 1)
    current_pa[:, 300:500] = -100
    steps = net({"c": current_pa}, record=True).spikes["c"].step
    assert (steps - 499.5).tolist() == pytest.approx(expected_ms, abs=0.7)
    coarse = network(SpikeSource(), 1, 1, Cuneate(calcium_ns=calcium_ns))
    steps = coarse({"c": current_pa}, record=True).spikes["c"].step
    assert abs(len(steps) - len(expected_ms)) <= 1 and (steps < 600).all()


def test_two_pressed_sensors_drive_afferents_and_a_cuneate_neuron():
    shifts_nm = torch.tensor([0.01, 0.05, 0.1])[:, None, None].expand(3, 1000, 2)
    net = network(Izhikevich(speed=0.1), 12, 2)
    net.weights_pa["a->c"][:] = SYNAPSE_NS * torch.tensor([1, 1 - 0.125])
    counts = net({"a": TypeTwoEncoder(TypeTwoEncoding(), 2)(shifts_nm, 1000)}).counts
    afferents = [[2, 3, 3, 4, 0, 0], [12, 14, 17, 19, 0, 0], [24, 29, 34, 38, 0, 0]]
    assert counts["a"][:, 0, ::2].tolist() == afferents
    assert counts["c"][:, 0].numpy() == pytest.approx(np.array([[4, 3], [25, 19], [66, 53]]), abs=2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernels_match_the_pure_step(dtype):
    spikes = poisson(40, 150).to(dtype)
    weights_ns = torch.rand(12, 37, generator=torch.Generator().manual_seed(1)).to(dtype) * 3 - 1
    runs = []
    for backend in ("pure", "fused"):
        net = network(SpikeSource(), 12, 37, backend=backend).to(dtype)
        net.weights_pa["a->c"][:] = weights_ns
        runs.append(net({"a": spikes[None]}, bin_steps=1).counts["c"][0])
    assert runs[0].sum() > 100 and torch.equal(*runs)
    pure, fused = (respond(Cuneate(), weights_ns, 0 * weights_ns[0], spikes, f) for f in (0, 1))
    assert torch.equal(fused.counts, runs[0].sum(0))
    assert torch.allclose(pure.calcium_nm, fused.calcium_nm, rtol=0.01)


def test_overwhelming_inhibition_stays_finite():
    response = respond(Cuneate(), torch.full((12, 2), -50.0), torch.zeros(2), poisson(500), True)
    assert response.calcium_nm.isfinite().all()


def test_one_spikes_local_calcium():
    spikes = torch.zeros(300, 1)
    spikes[20] = 1
    assert float(local_calcium(spikes).sum()) == pytest.approx(1.772, abs=0.002)


def test_the_excitatory_rule_against_the_equations_in_numpy():
    generator = np.random.default_rng(0)
    w = generator.uniform(0.05, 0.95, (24, 2)) * (0.3, 1)  # sums on both sides of 10
    synapses = Synapses(Plasticity(), 24, 2).double()
    synapses.excitatory[:] = torch.from_numpy(w)
    t = np.arange(1, 151)
    pulse = 21.3 / 8.5 * (np.exp(-t / 12.5) - np.exp(-t / 4))
    first, levels, sums = w, [], []
    for n in range(1, 9):
        spikes, c = poisson(50, afferents=24, seed=n).double(), generator.uniform(50, 400, (300, 2))
        synapses.learn(spikes, Response(torch.from_numpy(c), torch.zeros(2)))
        local = np.array([np.convolve(train, pulse)[:300] for train in spikes.numpy().T])
        a = np.maximum(c * 1e-9, 1.037e-7)
        theta = level = 1.23 * a.mean(0)
        if n > 3:
            total = np.mean(sums[-3:], 0)
            level = (1 + np.where(total < 10, 0.04, 0.12) * (total - 10)) * a.mean(0)
            theta = np.mean(levels[-3:], 0)
        levels.append(level)
        sums.append(w.sum(0))
        if n > 1:
            k = np.clip(110 - 18 * np.log(w / (1 - w)), 20, 200)
            w = np.clip(w + k * (np.maximum(local - 0.75 * 0.9968, 0) @ (a - theta)), 0, 1)
    assert np.abs(w - first).max() > 1e-4
    assert synapses.excitatory.numpy() == pytest.approx(w, abs=1e-9)


def train(synapses, rate_hz, presentations):
    rates_hz = []
    for seed in range(presentations):
        spikes = poisson(rate_hz, 500, 20, seed)
        response = respond(Cuneate(), SYNAPSE_NS * synapses.net, torch.zeros(2), spikes, True)
        synapses.learn(spikes, response)
        rates_hz.append(2 * float(response.counts[0]))
        assert 0 <= synapses.excitatory.min() <= synapses.excitatory.max() <= 1
        assert synapses.inhibitory.min() >= 0
    return np.array(rates_hz)


def seeded(**rules):
    synapses = Synapses(Plasticity(**rules), 20, 2)
    synapses.excitatory.fill_(0.5)
    return synapses


def test_strong_drive_moves_the_rate_towards_the_set_point():
    synapses = seeded()
    rates_hz = train(synapses, 60, 300)
    assert rates_hz[:5].mean() > 80 and synapses.inhibitory[0] > 0.2
    assert rates_hz[-50:].mean() == pytest.approx(20, abs=8)


def test_weak_drive_takes_inhibition_to_zero():
    synapses = seeded()
    assert train(synapses, 2, 40).max() < 20
    assert not synapses.inhibitory.any()


def test_weights_stop_at_their_bounds():
    synapses = seeded(rate=1e5)
    train(synapses, 60, 12)
    assert ((synapses.excitatory == 0) | (synapses.excitatory == 1)).any()
