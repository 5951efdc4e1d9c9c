"""Xylo's integer network, against SynSense's own simulator."""

import json
import os

import numpy as np
import pytest
import torch

import datamodules
import zoo
from tests import labelled
from zoo import InputError
from zoo.export.xylo import fitting_chips, run_specification, specification, write_xylo
from zoo.network import Graph, Network

CONFIG = "general/classifier_xylo"


@pytest.fixture
def xylosim():
    """Returns a function from the specification and [step, input] counts to all spikes."""
    if os.environ.get("SOMATOZOO_REQUIRE_TOOLS"):
        from xylosim import v2
    else:
        v2 = pytest.importorskip("xylosim.v2")

    def run(given, counts):
        given = {name: np.asarray(values).tolist() for name, values in given.items()}
        synapses = {  # they must outlive the layer's run
            f"synapses_{kind}": [
                [v2.XyloSynapse(to, 0, int(w)) for to, w in enumerate(np.ravel(row)) if w]
                for row in given[f"weights_{kind}"]
            ]
            for kind in ("in", "rec", "out")
        }
        same = "aliases", "threshold", "threshold_out", "bias_out", "dash_mem", "dash_mem_out"
        layer = v2.XyloLayer(
            **synapses,
            **{name: given[name] for name in (*same, "weight_shift_rec", "weight_shift_out")},
            has_bias=True,
            bias=given["bias_hidden"],
            weight_shift_inp=given["weight_shift_in"],
            dash_syns=[[dash] for dash in given["dash_syn"]],
            dash_syns_out=[[dash] for dash in given["dash_syn_out"]],
            name="exported",
        )
        outputs = np.array(layer.evolve(np.asarray(counts, int).tolist()))
        return np.array(layer.rec_recurrent_spikes), outputs

    return run


def random_network(seed, inputs=5, first=7, second=40, outputs=3):
    random = np.random.default_rng(seed)

    def neurons(size, most_spikes=31):
        dash_syn, dash_mem, power = random.integers([1, 1, 7], [4, 9, 12]).tolist()
        neuron = {"model": "xylo", "dash_syn": dash_syn, "dash_mem": dash_mem}
        neuron |= {"threshold": 2**power + seed, "most_spikes": most_spikes}
        return {"size": size, "neuron": neuron}

    pairs = [("host", "a"), ("a", "b"), ("b", "a"), ("a", "a"), ("a", "out"), ("b", "out")]
    graph = {
        "populations": {
            "host": {"size": inputs, "neuron": {"model": "rounding"}},
            **{"a": neurons(first), "b": neurons(second), "out": neurons(outputs, 1)},
        },
        "projections": [
            {"source": source, "target": target, "delay_ms": int(source != "host")}
            | {"initial_pa": [-128, 127] if source == "host" else [-12, 12]}
            for source, target in pairs
        ],
    }
    network = Network(Graph.parse(graph), seed)
    for name in ("a", "b", "out"):
        network.offsets_pa[name].data = torch.tensor(
            random.normal(10, 60, graph["populations"][name]["size"])
        ).float()
    return network


def currents(seed, steps=300, inputs=5):
    random = np.random.default_rng(seed)
    on = random.random((steps // 30, inputs)).repeat(30, 0) < 0.5
    return torch.tensor(random.uniform(-2, 18, (steps, inputs)) * on)[None].float()


def test_random_networks_give_every_spike_of_xylosim(xylosim):
    most, lowest = 0, 0
    for seed in range(20):
        network = random_network(seed)
        network.backend = "pure" if seed == 3 else "fused"
        counts, _, state = network({"host": currents(seed)}, bin_steps=1)
        counts = {name: each[0].detach().numpy() for name, each in counts.items()}
        given = specification(network, "host", "out")
        hidden, outputs = xylosim(given, counts["host"])
        ours = [counts[name] for name in network.layout.sizes if name in ("a", "b")]
        np.testing.assert_array_equal(np.concatenate(ours, 1), hidden)
        np.testing.assert_array_equal(counts["out"], outputs)
        np.testing.assert_array_equal(run_specification(given, counts["host"]), outputs)
        most, lowest = max(most, hidden.max()), min(lowest, state.variables.min())
    assert (most, lowest) == (31, -(2**15))  # both limits were met


def test_the_kernels_match_the_pure_step_in_gradients():
    results = []
    for backend in ("fused", "pure"):
        network, given = random_network(1).double(), currents(1, 60).double().requires_grad_()
        network.backend = backend
        counts = network({"host": given}, bin_steps=20).counts
        loss = sum((each * torch.arange(each.shape[2]).cos()).sum() for each in counts.values())
        results.append((counts, torch.autograd.grad(loss, [given, *network.parameters()])))
    assert all(each.any() for each in results[0][1])
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-9)


def as_the_host(told, signals):
    """Follows the file's own steps, without this library."""
    now = (signals - told["baseline"]) * told["per_unit"]
    before = np.vstack([now[:1], now[:-1]])
    features = np.hstack([np.arcsinh(now), abs(np.arcsinh(now)), abs(np.arcsinh(now - before))])
    current = (features - told["mean"]) @ told["weights"]
    counts = np.floor(current + told["offset"] + 0.5).clip(0, 15)
    return counts.repeat(told["steps_per_sample"], 0)


def test_a_trained_model_answers_alike_in_xylosim(xylosim, somatozoo, tmp_path):
    random, labels = np.random.default_rng(0), np.arange(90) % 3
    emg = random.normal(size=(90, 60, 20)) * (1 + 2 * (np.arange(20) % 3 == labels[:, None, None]))
    data = datamodules.from_arrays(signals=emg, rate_hz=200, labels=labels)
    task = zoo.train(CONFIG, data, out=tmp_path / "run", overrides={"updates": 60}).eval()
    assert task.provenance["metrics"]["accuracy"] > 0.9
    somatozoo("export", tmp_path / "run", "--to", "xylo", "--out", tmp_path / "x.json")
    file = json.loads((tmp_path / "x.json").read_text())
    assert file["fits"] == ["Audio 2", "Audio 3", "IMU"]
    assert np.shape(file["specification"]["weights_in"]) == (16, 63, 1)
    for signals in emg[:6].astype(np.float32):
        counts = task.run(torch.tensor(signals)[None], rate_hz=200, bin_steps=1)[0].counts
        hidden, outputs = xylosim(file["specification"], as_the_host(file["input"], signals))
        np.testing.assert_array_equal(counts["hidden"][0].detach(), hidden)
        np.testing.assert_array_equal(counts["output"][0].detach(), outputs)
        answer = file["output"]["classes"][outputs.sum(0).argmax()]
        assert answer == task.predict(signals, 200)[0].label
    somatozoo("export", tmp_path / "run", "--to", "onnx", "--out", tmp_path / "x.onnx")
    somatozoo("export", tmp_path / "run", "--to", "c", "--out", tmp_path / "c")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"encoder.afferents": 17}, "16 inputs, not 17; train with"),
        ({"network.populations.hidden.size": 1001}, "at most 1000 hidden neurons"),
        ({"network.populations.output.neuron.most_spikes": 2}, "train with most_spikes: 1"),
        ({"network.projections.1.delay_ms": 3}, "Xylo has no delays"),
        (
            {
                "network.projections.0.max_weight_pa": 300,
                "network.projections.0.initial_pa": [0, 200],
            },
            "8 bits. Train with max_weight_pa: 127",
        ),
        ({"readout": {"kind": "mean_rates"}}, "needs the readout 'votes'"),
    ],
)
def test_a_broken_limit_is_refused_with_its_remedy(overrides, message, tmp_path):
    data = datamodules.from_arrays(**labelled.tones(12))
    task = zoo.build(CONFIG, data, overrides={f"model.{k}": x for k, x in overrides.items()})
    with pytest.raises(InputError, match=message):
        write_xylo(task, tmp_path / "x.json", {})
    assert not list(tmp_path.iterdir())


def test_each_chip_has_its_own_room(refused, tmp_path):
    def chips(**sizes):
        return fitting_chips(specification(random_network(0, **sizes), "host", "out"))

    assert chips(outputs=9) == ["Audio 3", "IMU"]
    assert chips(first=7, second=80) == ["Audio 3", "IMU"]
    with pytest.raises(InputError, match=r"Audio 3 takes 32 outputs, not 33 \(merge"):
        chips(outputs=33)
    with pytest.raises(InputError, match="33 classes, and the chip at most 32"):
        zoo.build(CONFIG, datamodules.from_arrays(**labelled.tones(330, 5, 2, range(33))))
    export = ["export", "force/adexp.openhdemg", "--to", "xylo", "--out", tmp_path / "x.json"]
    assert f"Train with --config {CONFIG}" in refused(*export)
    assert not list(tmp_path.iterdir())
