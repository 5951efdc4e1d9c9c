"""Any graph lowers to a sound netlist, or is refused with a reason."""

import functools
import re

import numpy as np
import pytest
import torch
from hypothesis import event, given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

from tests.netlists import IDEAL, spike_counts, trains
from zoo import InputError
from zoo.dynapse import Emulator, lower, validate
from zoo.dynapse.biases import SYNAPSE_BIASES
from zoo.dynapse.circuit import MEASURED
from zoo.dynapse.hardware import NMDA
from zoo.dynapse.health import relay_faults
from zoo.dynapse.matching import characterise, match
from zoo.dynapse.netlist_file import as_record, from_record
from zoo.dynapse.relays import RELAYS
from zoo.dynapse.rounding import SIGNS, count_entries
from zoo.network import Graph, Network

RANGES_PA = {"free": [-9, 9], "excitatory": [0, 9], "inhibitory": [-9, 0]}
SOURCE = {"model": "source"}


def network(sizes, links, seed=0, sources=("in",), **population):
    """`links` maps (source, target) to a sign."""
    populations = {
        name: {"size": size} | ({"neuron": SOURCE} if name in sources else population)
        for name, size in sizes.items()
    }
    projections = [
        {"source": source, "target": target, "sign": sign, "initial_pa": RANGES_PA[sign]}
        for (source, target), sign in links.items()
    ]
    return Network(Graph.parse({"populations": populations, "projections": projections}), seed)


@st.composite
def networks(draw):
    size = st.one_of(st.integers(1, 70), st.sampled_from([255, 256, 257, 600, 1023, 1024, 2100]))
    sources = ["in", "in2"][: draw(st.integers(1, 2))]
    cells = [f"p{k}" for k in range(draw(st.integers(1, 5)))]
    sizes = {name: draw(size) for name in draw(st.permutations(sources + cells))}
    pairs = st.tuples(st.sampled_from(sources + cells), st.sampled_from(cells))
    links = draw(st.dictionaries(pairs, st.sampled_from(list(RANGES_PA)), min_size=1, max_size=6))
    made = network(sizes, links, draw(st.integers(0, 9)), sources)
    with torch.no_grad():
        for name in cells:
            offsets_pa = made.offsets_pa[name]
            offsets_pa += torch.linspace(-1, 1, len(offsets_pa)) * draw(st.sampled_from([0, 30]))
    return made


def unit_charges_fc(netlist):
    """[neuron, type]: what one CAM match brings, from the biases and the synapse's equation."""
    pa = functools.partial(MEASURED.current_pa, netlist.biases)
    leak, gain, weight = (
        np.array([pa(n) for n in names]) for names in zip(*SYNAPSE_BIASES, strict=True)
    )
    tau_ms = 2 * 25 / 0.705 / leak
    jump_pa = gain / leak * weight * (1 - np.exp(-0.5 * 700 / pa("PULSE_PWLK_P") / tau_ms))
    return (jump_pa * tau_ms).T[netlist.cores]


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(networks(), st.sampled_from(["counts", "2bit"]))
def test_a_graph_is_delivered_exactly_or_refused_with_advice(made, scheme):
    try:
        design = lower(made, scheme=scheme)
    except InputError as error:
        event("refused")
        named = re.match(r"population '(\w+)': .*\d+.*\. (Make|Remove) ", str(error))
        assert named and named[1] in made.graph.populations
        return
    event("lowered")
    netlist = from_record(as_record(design.netlist()))
    assert not any("nothing with that tag" in warning for warning in validate(netlist))
    sizes = made.layout.sizes
    own_senders = [label for label in netlist.senders if label.population != RELAYS]
    assert sorted(own_senders) == sorted((n, k) for n in sizes for k in range(sizes[n]))
    relays = len(netlist.senders) - len(own_senders)
    event(f"relays: {relays > 0}")

    chip, unit_fc = Emulator(settings=IDEAL), unit_charges_fc(netlist)
    chip.configure(netlist)
    counts = {name: design.counts(name) for name in design.layers}
    assert scheme == "counts" or all(each.sum(2).max(initial=0) <= 1 for each in counts.values())
    for sender, (source, number) in enumerate(own_senders):
        via = sender
        if sender < relays:  # its generator reaches that relay and nothing else
            via += len(own_senders)
            assert np.flatnonzero(chip.delivered(sender).any(1)).tolist() == [via - relays]
        delivered, start = chip.delivered(via) / np.maximum(unit_fc, 1e-30), 0
        for name, layer in design.layers.items():
            own, start = delivered[start : start + sizes[name]], start + sizes[name]
            intended = counts[name][:, layer.senders == sender].sum(1)
            assert np.abs(own - intended).max() < 0.01
            # And that is the model's wiring: no synapse appears or changes sign.
            weights_pa = made.weights_pa.get(f"{source}->{name}")
            signs = 0 if weights_pa is None else weights_pa[number].detach().sign().numpy()
            assert (intended @ SIGNS == signs * intended.sum(1)).all()


@pytest.mark.parametrize(
    ("sizes", "links", "message"),
    [
        ({"in": 1024, "a": 5}, ["in a"], "'in': there are at most 1023 spike generators"),
        ({"in": 5, "a": 4093}, ["in a"], "'a': the board's 16 cores .* 4092 of its 4093"),
        ({"in": 5, "a": 600, "b": 600, "c": 5}, ["a c", "b c"], "'b': a core tells at most 1023"),
        ({"in": 5, "a": 5, "b": 3100}, ["a b"], "'a': a neuron reaches at most 3 chips"),
        ({"in": 5}, [], "needs at least 1 neuron"),
    ],
)
def test_each_limit_is_named(sizes, links, message):
    with pytest.raises(InputError, match=message):
        lower(network(sizes, {tuple(link.split()): "excitatory" for link in links}))


@pytest.mark.parametrize("chip_seed", [1, 2])
def test_an_input_for_two_chips_is_relayed_spike_for_spike_from_one(chip_seed):
    made = network({"in": 30, "a": 1000, "b": 5}, {("in", "a"): "free", ("in", "b"): "free"})
    assert "at once" in validate(lower(made, relays=False).netlist())[0]
    netlist, chip = lower(made).netlist(), Emulator(chip_seed)
    assert validate(netlist) == []
    stimulus = trains(*np.linspace(5, 400, 30))._replace(duration_us=1_010_000)
    relayed = spike_counts(chip, netlist, stimulus)[-30:]
    np.testing.assert_array_equal(relayed, np.bincount(stimulus.unit))
    assert relay_faults(chip, netlist) == []
    netlist.cam_tags[-1] = -1
    assert "1 of the 30 input relays" in relay_faults(chip, netlist)[0]


def test_the_largest_networks_that_fit_are_accepted():
    for sizes in ({"in": 1023, "a": 3}, {"in": 3, "a": 4092}):
        netlist = lower(network(sizes, {("in", "a"): "free"})).netlist()
        validate(netlist)
        assert (len(netlist.inputs), len(netlist.neurons)) == tuple(sizes.values())
        assert netlist.cam_use.min() > 0


@pytest.mark.parametrize(("inputs", "rate_hz"), [(20, 100), (150, 20)], ids=["whole", "pruned"])
def test_the_chip_fires_about_as_the_model_does(inputs, rate_hz):
    made = network({"in": inputs, "a": 40}, {("in", "a"): "excitatory"})
    with torch.no_grad():
        made.weights_pa["in->a"] *= torch.linspace(0.5, 1.2, 40) * 2000 / inputs / rate_hz
    spikes = np.random.default_rng(0).random((4000, inputs)) < rate_hz / 1000
    model_hz = made({"in": torch.from_numpy(spikes)[None].float()}).counts["a"][0, 0] / 4
    step, unit = np.nonzero(spikes)
    stimulus = trains(0, duration_s=4)._replace(time_us=1000 * step, unit=unit)
    chip_hz = spike_counts(Emulator(settings=IDEAL), lower(made).netlist(), stimulus) / 4
    assert model_hz.max() > 30
    assert np.abs(chip_hz - model_hz.detach().numpy()).mean() < 0.2 * model_hz.mean()


def test_offsets_become_the_bias_of_a_core():
    made = network({"in": 1, "a": 500}, {("in", "a"): "excitatory"})
    with torch.no_grad():
        made.offsets_pa["a"][::2] = 90
    model_hz = made({"in": torch.zeros(1, 1000, 1)}).counts["a"][0, 0].detach().numpy()
    chip_hz = spike_counts(Emulator(settings=IDEAL), lower(made).netlist(), trains(0))
    assert np.median(chip_hz[::2]) == pytest.approx(model_hz[0], rel=0.2) and model_hz[0] > 10
    assert np.median(chip_hz[1::2]) == model_hz[1] == 0


def test_a_full_cam_gives_up_what_matters_least():
    weights, steps = np.array([[30.0, -30.0, 30.0]]), np.array([[1.0, 0.3, 1.0, 0.3]])
    counts = count_entries(weights, steps, np.array([50.0, 50.0, 0.1]), 64, 64)
    assert counts[0].tolist() == [[0, 0, 30, 0], [30, 0, 0, 0], [0, 0, 4, 0]]


def test_stochastic_rounding_is_right_on_average():
    design = lower(network({"in": 8, "a": 30}, {("in", "a"): "free"}))
    layer, random = design.layers["a"], np.random.default_rng(0)
    layer.weights *= 0.3

    def error(dithers):
        counts = np.mean([design.counts("a", dither) for dither in dithers], 0)
        return np.abs(counts @ (SIGNS * layer.core.efficacies) - layer.weights).mean()

    assert error(random.uniform(-0.5, 0.5, (200, 30, 8))) < 0.5 * error([0.0])


def test_characterising_and_matching_from_spikes_evens_out_a_chip():
    made = network({"in": 10, "a": 150}, {("in", "a"): "excitatory"})
    with torch.no_grad():
        made.weights_pa["in->a"][:] = torch.linspace(5, 25, 10)[:, None]
    design, chip, stimulus = lower(made), Emulator(4), trains(*range(55, 65), duration_s=2)
    meant = spike_counts(Emulator(settings=IDEAL), design.netlist(), stimulus)
    before = spike_counts(chip, design.netlist(), stimulus)
    measured = characterise(chip, design)
    match(design, measured)
    after = spike_counts(chip, design.netlist(), stimulus)
    validate(design.netlist())
    assert np.abs(after - meant).mean() < 0.5 * np.abs(before - meant).mean()
    # What spikes show is a synapse's charge (weight times time constant) and the soma's gain.
    factors, pool = chip._factors, design.layers["a"].pool
    charge = (factors.filter_weight * factors.filter_tau)[pool, NMDA]
    hidden = np.log(np.stack([charge, factors.membrane_tau[pool]], 1))
    seen = np.log(measured["a"].strengths[:, NMDA])
    line = LinearRegression().fit(hidden, seen)
    assert np.corrcoef(line.predict(hidden), seen)[0, 1] > 0.9
    assert line.coef_[0] == pytest.approx(1, abs=0.15)
