import runpy
from pathlib import Path

import h5py
import nir
import numpy as np
import pytest
import snntorch as snn
import torch
from snntorch import utils
from snntorch.export_nir import export_to_nir

import zoo
from zoo import InputError
from zoo.export import nir_write
from zoo.export.nir_limits import with_stand_ins
from zoo.export.nir_read import import_nir
from zoo.export.nir_write import Terminals, to_nir, write_nir
from zoo.network import Graph, Network
from zoo.wiring import model_and_data

ENDS = Terminals("a", ("c",))


def small_network(dt_ms=1.0, refractory_ms=0, **neuron):
    neuron = neuron if "model" in neuron else {"refractory_ms": refractory_ms, **neuron}
    graph = {
        "dt_ms": dt_ms,
        "populations": {
            "a": {"size": 4, "neuron": neuron, "noise": {}},
            "b": {"size": 1, "neuron": neuron, "bias_pa": 30},
            "c": {"size": 5, "neuron": neuron, "bias_pa": 35},
        },
        "projections": [
            {"source": "a", "target": "c", "initial_pa": [-20, 50], "delay_ms": 0},
            {"source": "a", "target": "b", "initial_pa": [10, 40], "delay_ms": 3},
            {"source": "b", "target": "c", "initial_pa": [-60, -20], "sign": "inhibitory"},
            {"source": "c", "target": "b", "initial_pa": [-5, 5]},
        ],
    }
    return Network(Graph.parse(graph, "network"))


def simulate_nir(graph, drive, dt_s, steps):
    """NIR's own equations, node by node, with exact decays. It knows nothing of our networks."""
    out = {name: np.zeros(node.output_type["output"]) for name, node in graph.nodes.items()}
    v, lines, times_s = dict(out), {name: [] for name in out}, {}
    for step in range(steps):
        old = dict(out)
        for name, node in graph.nodes.items():
            x = sum(old[source] for source, target in graph.edges if target == name)
            if isinstance(node, nir.Input):
                out[name] = drive
            elif isinstance(node, nir.Linear):
                out[name] = node.weight @ x
            elif isinstance(node, nir.Delay):
                lines[name].append(x)
                due = len(lines[name]) > round(node.delay[0] / dt_s)
                out[name] = lines[name].pop(0) if due else 0 * x
            elif isinstance(node, nir.LI | nir.LIF):
                goal = node.v_leak + node.r * x
                out[name] = v[name] = goal + (v[name] - goal) * np.exp(-dt_s / node.tau)
            if isinstance(node, nir.LIF):
                fired = v[name] > node.v_threshold
                out[name], v[name] = fired / dt_s, np.where(fired, node.v_reset, v[name])
                for neuron in np.flatnonzero(fired):
                    times_s.setdefault((name, neuron), []).append(step * dt_s)
    return times_s


def test_nirs_equations_give_our_spike_times():
    network, drive = small_network(0.01, reset_mv=-66), np.array([40.0, 50, 60, 75])
    expected = simulate_nir(to_nir(network, ENDS, {}), drive, 1e-5, 6000)
    spikes = network({"a": torch.tensor(drive).expand(1, 6000, 4)}, record=True).spikes
    assert {name for name, _ in expected} == {"a", "b", "c"}
    assert sum(map(len, expected.values())) == sum(len(each.step) for each in spikes.values())
    for (name, neuron), times_s in expected.items():
        ours_s = spikes[name].step[spikes[name].neuron == neuron] * 1e-5
        np.testing.assert_allclose(ours_s, times_s, atol=2e-4)


def test_time_constants_are_in_seconds_whatever_the_step():
    fine, coarse = (to_nir(small_network(dt_ms), ENDS, {}) for dt_ms in (0.1, 1))
    np.testing.assert_equal(fine.to_dict()["nodes"], coarse.to_dict()["nodes"])
    taus_s = [fine.nodes[name].tau[0] for name in ("c", "c__excitatory", "c__inhibitory")]
    assert taus_s == pytest.approx([0.02, 0.008, 0.004])
    assert fine.nodes["a__to__b__delay"].delay == pytest.approx(0.003)
    assert (fine.nodes["a__to__c__inhibitory"].weight <= 0).all()


@pytest.mark.parametrize(
    "neuron", [{"refractory_ms": 4}, {"leak_ns": 0}, {"model": "cuba"}], ids=str
)
@pytest.mark.parametrize("dt_ms", [0.1, 1])
def test_a_file_read_at_any_step_gives_the_spikes_of_that_step(neuron, dt_ms, tmp_path):
    write_nir(small_network(**neuron), ENDS, tmp_path / "n.nir", {})
    inputs = 80 * torch.rand(2, round(300 / dt_ms), 4, generator=torch.Generator().manual_seed(0))
    expected = small_network(dt_ms, **neuron)({"a": inputs}, bin_steps=1).counts["c"]
    assert expected.sum() > 20
    assert torch.equal(zoo.load_nir(tmp_path / "n.nir", dt_ms=dt_ms).predict(inputs), expected)


@pytest.mark.parametrize(
    "record",
    # The general models' neurons go to the portable form.
    [r for r in zoo.list_models() if not r.name.startswith(("cuneate/", "general/"))],
    ids=lambda record: record.name,
)
def test_each_model_passes_the_type_checks_and_comes_back(record, real_data, tmp_path):
    if not record.sha256 and record.name.startswith("skin"):
        real_data(record.data)
    model = zoo.load(record.name)
    network, ends = with_stand_ins(model.network), Terminals.of(model)
    agreement = write_nir(network, ends, tmp_path / "m.nir", {})
    assert nir.read(tmp_path / "m.nir", type_check=True).check_types()
    assert agreement.shared == agreement.ours == agreement.theirs > 0
    back = zoo.load_nir(tmp_path / "m.nir")
    assert set(back.outputs) == set(ends.outputs)
    for name, weights_pa in network.weights_pa.items():
        assert torch.equal(back.network.weights_pa[name], weights_pa)


@pytest.mark.parametrize(
    ("model", "named"),
    [
        ("skin/sf_dir.forearm_sim", "refractory period of 'output'"),
        ("cuneate/calcium.forearm_sim", "cuneate neurons of 'output'"),
        ("force/adexp.hand_sim", "AdExp neurons of 'flexors'"),
        ("texture/afferent.oddo2016", "Izhikevich neurons of 'afferents'"),
    ],
)
def test_what_nir_lacks_is_refused_by_name(model, named, refused, tmp_path):
    assert named in refused("export", model, "--to", "nir", "--out", tmp_path / "m.nir")
    assert not list(tmp_path.iterdir())


def test_a_model_that_nir_can_express_needs_no_flag(somatozoo, tmp_path):
    out = tmp_path / "m.nir"
    outcome = somatozoo("export", "texture/classifier.gratings_sim", "--to", "nir", "--out", out)
    assert outcome.out == f"{out}\n"


@pytest.mark.parametrize(
    ("name", "data"),
    [("skin/sf_dir.ortone2026", "ortone2026"), ("force/adexp.openhdemg", "openhdemg-sample")],
)
def test_the_cost_is_that_of_the_file_without_refractory_periods(
    name, data, somatozoo, real_data, tmp_path
):
    real_data(data)
    out = tmp_path / "m.nir"
    printed = somatozoo("export", name, "--to", "nir", "--out", out, "--approximate").out
    graph = nir.read(out)
    for node in graph.nodes.values():
        node.metadata["refractory_s"] = 0
    model, data = model_and_data(name, {})
    loader = data.evaluation_dataloader(model.provenance["data"]["fingerprint"])
    before = model.evaluate(loader, noise=False)[model.monitor]
    model.network = import_nir(graph).network
    after = model.evaluate(loader, noise=False)[model.monitor]
    (line,) = [line.split() for line in printed.splitlines() if model.monitor in line]
    assert [float(line[1]), float(line[3])] == pytest.approx([before, after], rel=0.01)
    assert before != after < 1.5 * before


def test_a_graph_that_comes_back_changed_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(nir_write, "to_nir", lambda *_: to_nir(small_network(leak_ns=1), ENDS, {}))
    with pytest.raises(InputError, match="nothing was written"):
        write_nir(small_network(), ENDS, tmp_path / "n.nir", {})
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_example_goes_from_snntorch_to_the_emulator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = runpy.run_path(Path(__file__).parents[1] / "examples/snntorch_to_chip.py")
    answers = {name: spikes.sum(1).argmax(1) for name, spikes in done["spikes"].items()}
    assert torch.equal(answers["imported"], answers["snnTorch"])
    assert (answers["imported"] == done["labels"]).float().mean() > 0.9
    assert (answers["emulator"] == done["labels"]).float().mean() > 0.6  # chance is a third


ZERO = {"reset_mechanism": "zero", "init_hidden": True}
LAYERS = {
    "Leaky": lambda n: snn.Leaky(torch.full((n,), 0.9), 0.5 + torch.rand(n), **ZERO),
    "no memory": lambda n: snn.Leaky(torch.zeros(n), torch.full((n,), 0.5), **ZERO),
    "Synaptic": lambda n: snn.Synaptic(
        torch.full((n,), 0.7), torch.full((n,), 0.9), torch.ones(n), reset_delay=False, **ZERO
    ),
    "RLeaky": lambda n: snn.RLeaky(
        0.9, linear_features=n, threshold=0.5, reset_delay=False, **ZERO
    ),
}


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("spiking", [False, True])
def test_snntorchs_layers_give_snntorchs_spikes(layer, spiking, tmp_path):
    torch.manual_seed(0)
    net = torch.nn.Sequential(
        torch.nn.Flatten(), torch.nn.Linear(12, 24), LAYERS[layer](24),
        torch.nn.Linear(24, 6), LAYERS["Leaky"](6),
    )  # fmt: skip
    net[3].weight.data += 0.1
    nir.write(tmp_path / "n.nir", export_to_nir(net, torch.zeros(1, 3, 4), ignore_dims=[0]))
    inputs = (torch.rand(4, 80, 12) < 0.4).float() if spiking else torch.randn(4, 80, 12)
    utils.reset(net)
    expected = torch.stack([net(step) for step in inputs.unbind(1)], 1)
    assert 50 < expected.sum() < 0.9 * expected.numel()
    imported = zoo.load_nir(tmp_path / "n.nir", spiking_input=spiking)
    assert torch.equal(imported.predict(inputs), expected)


def test_the_cuba_kernels_match_the_pure_step_in_spikes_and_gradients():
    results = []
    for backend in ("fused", "pure"):
        network, generator = small_network(model="cuba", rest_mv=3).double(), torch.Generator()
        network.backend = backend
        inputs = 90 * torch.rand(2, 200, 4, generator=generator.manual_seed(0)).double()
        counts, _, state = network({"a": inputs.requires_grad_()}, bin_steps=1)
        loss = (counts["c"] * torch.randn(2, 200, 5, generator=generator)).sum()
        gradients = torch.autograd.grad(
            loss + state.variables.sum(), [inputs, *network.parameters()]
        )
        results.append((counts, gradients))
    assert results[0][0]["c"].sum() > 20
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-10)


def lif(size, tau=0.01):
    ones = np.ones(size)
    return nir.LIF(tau * ones, ones, 0 * ones, ones)


def chain(*nodes):
    return nir.NIRGraph.from_list(*nodes, type_check=False)


LINEAR = nir.Linear(np.ones((2, 3)))
LI = nir.LI(*np.ones((3, 2)))


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (chain(LINEAR, nir.Threshold(np.ones(2))), "node 'threshold' is a Threshold"),
        (chain(LINEAR, lif(2), nir.Scale(np.ones(2))), r"'scale' \(Scale\) gives an output"),
        (chain(LINEAR, lif(4)), "node 'lif' takes 4 values, but 'linear' gives 2"),
        (chain(lif(2), LI, lif(2, np.array([0.01, 0.02]))), "'lif_1': its neurons differ in tau"),
        (chain(LINEAR, lif(2, 1e-5)), "lif: dt_ms 0.1 exceeds"),
        (chain(LINEAR, lif(2, -1)), "lif"),
        (chain(nir.Linear(np.full((2, 3), np.nan)), lif(2)), "node 'linear': weight is .*NaN"),
        (
            chain(lif(2), nir.Delay(np.full(2, 2.5e-4)), lif(2)),
            "before node 'lif_1' is not a whole",
        ),
        (chain(LINEAR, LI, lif(2)), "node 'lif' gets the input through"),
    ],
)
def test_an_unsupported_graph_is_refused_by_node(graph, message, tmp_path):
    nir.write(tmp_path / "n.nir", graph)
    with pytest.raises(InputError, match=f"n.nir: .*{message}"):
        zoo.load_nir(tmp_path / "n.nir")


def test_foreign_and_damaged_files(tmp_path, refused):
    path = tmp_path / "n.nir"

    def refusal(change=None):
        if change:
            write_nir(small_network(), ENDS, path, {})
            with h5py.File(path, "a") as file:
                file.pop(change[0])
                file.update(dict([change]) if change[1] else {})
        with pytest.raises(InputError, match=r"n\.nir: ") as error:
            zoo.load_nir(path)
        return str(error.value)

    assert "node 'b' is damaged" in refusal(("node/nodes/b/tau", None))
    assert "node 'b' is a Hodgkin" in refusal(("node/nodes/b/type", "Hodgkin"))
    assert "the node 'b', which does not exist" in refusal(("node/nodes/b", None))
    assert "Upgrade" in refusal(("node/metadata/somatozoo_format_version", 99))
    assert "zoo.load_nir" in refused("predict", path, "x.csv")
    path.write_bytes(path.read_bytes()[:3000])
    assert "damaged or cut off" in refusal()
    h5py.File(path, "w").close()
    assert "holds no NIR graph" in refusal()
    path.write_text("1,2,3")
    assert "not a NIR file" in refusal()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (np.zeros((5, 3)), r"\[batch, step, 3\]"),
        (np.full((1, 5, 3), np.nan), "NaN"),
        (np.full((1, 5, 3), 0.5), "whole numbers"),
    ],
)
def test_bad_inputs(inputs, message):
    with pytest.raises(InputError, match=message):
        import_nir(chain(LINEAR, lif(2)), spiking_input=True).predict(inputs)
