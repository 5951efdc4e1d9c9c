"""Portable NIR in snnTorch's importer, and other people's NIR files here."""

import nir
import numpy as np
import pytest
import snntorch as snn
import torch
from snntorch.export_nir import export_to_nir
from torch.nn import Linear

import datamodules
import zoo
from benchmarks.portable_nir import MODELS, in_snntorch, network_input
from tests import labelled
from tests.test_c_export import layered
from zoo import InputError
from zoo.export import nir_portable
from zoo.export.nir_limits import needs_portable_form
from zoo.export.nir_portable import nearest, of_model
from zoo.nn import LI, LIF, AdLIF, Count, Delay, Sequential


def spike_trains(channels, steps=120):
    generator = torch.Generator().manual_seed(0)
    return (torch.rand(3, steps, channels, generator=generator) < 0.2).float()


@pytest.mark.parametrize(
    "name",
    [
        *MODELS,
        "skin/sc_bio.forearm_sim",
        "force/adexp.openhdemg",
        "general/classifier",  # untrained, as the last layer of a trained one is almost silent
    ],
)
def test_snntorchs_importer_gives_our_spike_totals(name, tmp_path):
    tones = datamodules.from_arrays(**labelled.tones())
    model = zoo.load_model(name) if "." in name else zoo.build(name, tones).eval().model
    zoo.save_nir(model, path := tmp_path / "m.nir", approximate=not name.startswith("texture"))
    inputs, (plan, lost) = network_input(model, 300), nearest(*of_model(model))
    fed, read = {model.inputs.population: inputs}, plan.outputs[0]
    ours, itself = (each(fed).counts[read].sum().item() for each in (plan.network(), model.network))
    assert ours > 20
    assert in_snntorch(path, inputs).sum().item() == pytest.approx(ours, rel=0.02)
    assert zoo.load_nir(path).predict(inputs).sum().item() == pytest.approx(ours, rel=0.02)
    assert lost or ours == pytest.approx(itself, rel=0.02)


def test_a_configs_unitless_neurons_go_to_the_portable_form_alone(tmp_path):
    model, _ = layered()
    assert (
        needs_portable_form(model.network.graph) == "the delays for each neuron of afferents->loop"
    )
    with pytest.raises(
        InputError, match=r"adaptation of 'afferents'.*AdExp.*subtraction of 'loop'"
    ):
        zoo.save_nir(model, tmp_path / "m.nir")
    zoo.save_nir(model, tmp_path / "m.nir", approximate=True)
    assert nir.read(tmp_path / "m.nir", type_check=True).check_types()
    with pytest.raises(InputError, match="cuneate neurons of 'output'"):
        zoo.save_nir(
            zoo.load_model("cuneate/calcium.forearm_sim"), tmp_path / "c", approximate=True
        )


def layers(*last):
    torch.manual_seed(0)
    first = LIF(16, tau_ms=torch.linspace(4, 30, 16), threshold=torch.linspace(0.3, 1, 16))
    middle = LIF(8, 6, tau_synapse_ms=3, threshold=0.5)
    return Sequential(Linear(5, 16), first, Linear(16, 8), middle, *last)


def test_a_sequential_gives_its_own_spikes_in_snntorch(tmp_path):
    net, inputs = layers(Linear(8, 4), LIF(4, 10, threshold=0.3, recurrent=True)), spike_trains(5)
    zoo.save_nir(net, tmp_path / "n.nir")
    assert net(inputs).sum() > 50
    assert torch.equal(in_snntorch(tmp_path / "n.nir", inputs), net(inputs))


@pytest.mark.parametrize(
    "last",
    [
        lambda: [Linear(8, 3), LI(3, torch.tensor([2.0, 9, 30])), Count()],
        lambda: [torch.nn.Dropout(), Linear(8, 3), LI(3, tau_synapse_ms=4)],
        lambda: [Linear(8, 6, bias=False), Linear(6, 3)],
        lambda: [Linear(8, 3), LIF(3, 1e9, threshold=0.4, recurrent=True)],
    ],
)
def test_a_sequential_comes_back_as_layers(last, tmp_path):
    net, inputs = layers(*last()).eval(), spike_trains(5)
    zoo.save_nir(net, tmp_path / "n.nir")
    back, expected = zoo.load_nir(tmp_path / "n.nir"), net(inputs)
    assert expected.any() and isinstance(back.layers, Sequential)
    found = back.predict(inputs)
    torch.testing.assert_close(
        found.sum(1) if expected.ndim == 2 else found, expected, rtol=1e-3, atol=1e-3
    )
    torch.testing.assert_close(back(inputs, bin_steps=1).counts[back.outputs[0]], found)


def test_what_the_portable_form_lacks_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "n.nir"
    with pytest.raises(InputError, match=r"adaptation of 'layer3'.*delays of layer2->layer3"):
        zoo.save_nir(layers(Delay(8, 3), Linear(8, 2), AdLIF(2)), path)
    with pytest.raises(InputError, match="layer 4, a Tanh"):
        zoo.save_nir(layers(torch.nn.Tanh()), path)
    write = nir_portable.to_portable
    monkeypatch.setattr(
        nir_portable, "to_portable", lambda plan, notes: _silenced(write(plan, notes))
    )
    with pytest.raises(InputError, match="nothing was written"):
        zoo.save_nir(layers(), path)
    assert not list(tmp_path.iterdir())


def _silenced(graph):
    graph.nodes["layer2_neurons"].v_threshold = np.full(8, 1e9)
    return graph


def test_the_nir_papers_neuron_gives_the_exact_solutions_spikes(real_data):
    folder = real_data("nir-paper") / "lif"
    given, _, exact = np.loadtxt(folder / "lif_exact.csv", delimiter=",").T
    spikes = zoo.load_nir(folder / "lif_norse.nir").predict(given[None, :, None]).flatten()
    assert spikes.nonzero().flatten().tolist() == np.flatnonzero(exact).tolist() != []


def braille_in_snntorch(path, reset, inputs):
    """The file's numbers in snnTorch's own neurons. Its importer knows only the reset to zero."""
    nodes = nir.read(path, type_check=False).nodes

    def linear(name, x):
        bias = torch.tensor(getattr(nodes[name], "bias", 0.0))
        return x @ torch.tensor(nodes[name].weight).T + bias

    def neurons(node):
        alpha, beta = (1 - 1e-4 / float(tau[0]) for tau in (node.tau_syn, node.tau_mem))
        return snn.Synaptic(alpha, beta, 1.0, reset_mechanism=reset, reset_delay=False)

    hidden, last = neurons(nodes["lif1.lif"]), neurons(nodes["lif2"])
    spikes, outputs = torch.zeros(len(inputs), len(nodes["fc1"].weight)), []
    for step in inputs.unbind(1):
        spikes, *_ = hidden(linear("fc1", step) + linear("lif1.w_rec", spikes))
        outputs.append(last(linear("fc2", spikes))[0])
    return torch.stack(outputs, 1)


@pytest.mark.parametrize(
    ("file", "reset"), [("bias_zero", "zero"), ("noBias_subtract", "subtract")]
)
def test_the_braille_networks_give_snntorchs_spikes(file, reset, real_data, caplog):
    path, inputs = (
        real_data("nir-paper") / f"braille/braille_noDelay_{file}.nir",
        spike_trains(12, 256),
    )
    inputs = inputs * (torch.arange(256)[:, None] % 4 == 0)
    expected = braille_in_snntorch(path, reset, inputs)
    assert expected.sum() > 100
    assert torch.equal(zoo.load_nir(path, reset=reset).predict(inputs), expected)
    assert not caplog.text
    assumed = zoo.load_nir(path).predict(inputs)
    assert "a reset to zero is assumed" in caplog.text
    assert torch.equal(assumed, expected) == (reset == "zero")


def test_snntorchs_default_reset_can_be_chosen(tmp_path):
    torch.manual_seed(0)
    linear, inputs = Linear(5, 9), 4 * spike_trains(5)
    neurons = snn.Leaky(torch.full((9,), 0.9), torch.ones(9), init_hidden=True)
    net = torch.nn.Sequential(linear, neurons)
    nir.write(tmp_path / "n.nir", export_to_nir(net, torch.zeros(1, 5), ignore_dims=[0]))
    neurons.reset_mem()
    expected = torch.stack([net(step) for step in inputs.unbind(1)], 1)
    for reset in ("subtract_late", "subtract", "subtract_always"):
        found = zoo.load_nir(tmp_path / "n.nir", reset=reset).predict(inputs)
        assert torch.equal(found, expected) == (reset == "subtract_late")


@pytest.mark.parametrize("before_the_weights", [True, False])
def test_each_neurons_constants_and_delays_follow_nirs_equations(before_the_weights, tmp_path):
    random, steps = np.random.default_rng(0), np.array([0, 3, 1, 7])
    weights, tau, threshold = random.uniform(0, 9, (4, 4)), *random.uniform(0.5, 2, (2, 4))
    nodes = [nir.Delay(1e-4 * steps), nir.Linear(weights)][:: 1 if before_the_weights else -1]
    soma = nir.LIF(1e-3 * tau, np.ones(4), np.zeros(4), threshold)
    nir.write(tmp_path / "n.nir", nir.NIRGraph.from_list(*nodes, soma))
    inputs, v, expected = spike_trains(4)[:1], np.zeros(4), []

    def late(x):
        return np.stack([np.pad(x[:, k], (steps[k], 0))[: len(x)] for k in range(4)], 1)

    x = inputs[0].numpy()
    for current in late(x) @ weights.T if before_the_weights else late(x @ weights.T):
        v = v + 0.1 / tau * (current - v)
        expected.append(v > threshold)
        v = np.where(expected[-1], 0, v)
    back = zoo.load_nir(tmp_path / "n.nir", spiking_input=True)
    assert np.sum(expected) > 50
    np.testing.assert_array_equal(back.predict(inputs)[0], expected)
    if before_the_weights:
        np.testing.assert_array_equal(back(inputs, bin_steps=1).counts["lif"][0].detach(), expected)


def test_an_imported_network_trains_on_and_its_engine_follows(real_data):
    path = real_data("nir-paper") / "braille/braille_noDelay_bias_zero.nir"
    imported, inputs = zoo.load_nir(path, reset="zero"), spike_trains(12, 60)
    assert [type(each) for each in imported.layers] == [Linear, LIF, Linear, LIF]
    optimiser, labels, losses = torch.optim.Adam(imported.parameters(), 0.01), torch.arange(3), []
    for update in range(30):
        optimiser.zero_grad()
        counts = (
            imported.layers(inputs).sum(1) if update % 9 else imported(inputs).counts["lif2"][:, 0]
        )
        losses.append(torch.nn.functional.cross_entropy(counts / 5, labels))
        losses[-1].backward()
        assert all(each.grad.any() for each in imported.parameters())
        optimiser.step()
    assert losses[-1] < 0.5 * losses[0]
    assert torch.equal(imported.network.weights_pa["lif1_lif->lif2"], imported.layers[2].weight.T)


def test_convolution_and_an_unknown_reset_are_refused_by_name(tmp_path):
    convolution = nir.Conv2d((4, 4), np.ones((1, 1, 3, 3)), 1, 0, 1, 1, np.zeros(1))
    nir.write(tmp_path / "n.nir", nir.NIRGraph.from_list(convolution))
    with pytest.raises(InputError, match="node 'conv2d' is a Conv2d"):
        zoo.load_nir(tmp_path / "n.nir")
    with pytest.raises(InputError, match="choices are zero, subtract"):
        zoo.load_nir(tmp_path / "n.nir", reset="soft")
