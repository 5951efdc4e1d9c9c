import json
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import zoo
from tests import skins
from tests.tiny_models import spike_counts
from zoo.export import onnx_file
from zoo.export.agreement import Agreement
from zoo.export.onnx_file import build, compare, example, open_session, own_rate_hz, run_in_chunks
from zoo.families import SkinLocaliser
from zoo.wiring import data_for_model

SF_DIR = "skin/sf_dir.forearm_sim"


def exported(model, rate_hz):
    return open_session(build(model, rate_hz, {}))


@pytest.mark.parametrize("record", zoo.list_models(), ids=lambda record: record.name)
def test_onnx_runtime_gives_each_models_spikes_and_estimates(record, real_data):
    if not record.simulated:
        real_data({"openhdemg": "openhdemg-sample"}.get(record.data, record.data))
    model = zoo.load(record.name)
    loader = data_for_model(model, {}).evaluation_dataloader(
        model.provenance["data"]["fingerprint"]
    )
    batch = next(iter(loader))
    if model.family == "force":
        trials = spike_counts(model, batch)[:8000].reshape(2, 4000, -1)
    else:
        samples = min(math.ceil(0.75 * batch["length"][:2].min()), 2000)
        trials = batch["signals"][:2, :samples].float().numpy()
    rate_hz = own_rate_hz(model) or float(batch["rate_hz"][0])
    session = exported(model, rate_hz)
    for size, cuts in ((1, [0, 1, 8, 8, 71]), (2, [33, 34])):
        results = run_in_chunks(session, trials[:size], cuts)
        for each in zip(trials[:size], *results, strict=True):
            agreement, gap = compare(model, rate_hz, *each)
            assert agreement.ours > 0
            assert agreement.suffices(model.network), agreement
            assert gap < (1e-3 if agreement.shared_fraction == 1 else 0.1)


@pytest.mark.parametrize("rate_hz", [100, 33.3, 2500])
def test_the_estimate_holds_the_contacts_of_predict(rate_hz):
    model = zoo.load(SF_DIR)
    data = data_for_model(model, {})
    at_100_hz = np.concatenate([data[0]["signals"], data[1]["signals"]])
    signals = at_100_hz[(np.arange(6 * rate_hz) * 100 / rate_hz).astype(int)]
    expected = model.predict(signals, rate_hz, noise=False)
    estimate = run_in_chunks(exported(model, rate_hz), signals[None], [1, 2, 150])[0][0]
    last_of_each = {row[0]: row for row in estimate.tolist() if not np.isnan(row[0])}
    assert len(expected) == 2
    np.testing.assert_allclose(list(last_of_each.values()), np.array(expected)[:, 1:], atol=1e-4)
    assert np.isnan(estimate[0]).all()


@pytest.mark.parametrize("name", [SF_DIR, "cuneate/calcium.forearm_sim"])
def test_a_model_that_removes_offsets_does_so_in_onnx(name):
    model = zoo.load(name)
    model.removes_offset = True
    signals = data_for_model(model, {})[0]["signals"][:200] + np.linspace(-3, 3, 21, dtype="f")
    contact = model.stream(100, **({"noise": False} if name == SF_DIR else {})).push(signals)[-1]
    estimate, _ = run_in_chunks(exported(model, 100), signals[None], [0, 1, 120])
    np.testing.assert_allclose(estimate[0, -1], contact[1:], atol=1e-4)


@pytest.mark.parametrize("factor", [0.4, 3.1])
def test_a_texture_model_resamples_as_ours_does(factor):
    model = zoo.load("texture/classifier.fabricslide")
    session = exported(model, rate_hz := factor * model.rate_hz)
    signals = (500 + example(model, rate_hz, np.random.default_rng(1))[:400]).astype(np.float32)
    estimate, spikes = run_in_chunks(session, signals[None], [0, 1, 2, 3, 50])
    answer = model.predict(signals, rate_hz, noise=False)[0]
    assert model.classes[estimate[0, -1].argmax()] == answer.label
    assert estimate[0, -1].max() == pytest.approx(answer.confidence, abs=1e-4)
    assert compare(model, rate_hz, signals, estimate[0], spikes[0])[0].shared_fraction >= 0.999


def test_a_users_own_graph_with_integers_in_its_config(tmp_path):
    lif = {"tau_ex_ms": 6, "refractory_ms": 3, "reset_mv": -65}
    network = {
        "dt_ms": 0.5,
        "weight_bits": 3,
        "populations": {
            "afferents": {"neuron": lif, "bias_pa": 20, "noise": {}},
            "hidden": {"size": 1, "neuron": {"model": "cuba"}, "bias_pa": 45},
            "output": {"bias_pa": 35},
        },
        "projections": [
            {"source": "afferents", "target": "output", "delay_ms": 0, "initial_pa": [-9, 12]},
            {"source": "afferents", "target": "hidden", "delay_ms": 5, "initial_pa": [0, 9]},
            {"source": "hidden", "target": "output", "delay_ms": 1, "initial_pa": [-9, 0]},
            {"source": "output", "target": "output", "delay_ms": 2, "initial_pa": [-2, 1]},
        ],
    }
    model = SkinLocaliser({"network": network}, {"channels": 9, "map_neurons": 16}).eval()
    model.map.positions_mm.copy_(torch.arange(32).reshape(16, 2))
    agreement = onnx_file.write_onnx(model, 50, tmp_path / "own.onnx", {})
    assert agreement.ours > 1000
    assert agreement.shared_fraction >= 0.999


def test_the_manuals_example_runs_without_torch_or_zoo(somatozoo, tmp_path):
    outcome = somatozoo("export", SF_DIR, "--to", "onnx", "--out", tmp_path / "skin.onnx")
    assert "ONNX Runtime gives" in outcome.err
    model = zoo.load(SF_DIR)
    signals = data_for_model(model, {})[0]["signals"][:200]
    np.savetxt(tmp_path / "recording.csv", signals, delimiter=",")
    page = (Path(__file__).parents[1] / "docs" / "export.md").read_text(encoding="utf-8")
    script = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0]
    script += "import sys; assert not {'torch', 'zoo', 'onnx'} & set(sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    (contact,) = model.stream(100, noise=False).push(signals)  # it is still in progress
    last = [float(word) for word in run.stdout.splitlines()[-1].split()]
    np.testing.assert_allclose(last, contact[1:], atol=1e-3)


def test_the_metadata_names_units_fingers_and_rate(somatozoo, tmp_path):
    somatozoo("export", "force/adexp.hand_sim", "--to", "onnx", "--out", tmp_path / "f.onnx")
    notes = onnxruntime.InferenceSession(tmp_path / "f.onnx").get_modelmeta().custom_metadata_map
    model = zoo.load("force/adexp.hand_sim")
    assert json.loads(notes["channels"]) == model.unit_ids
    assert json.loads(notes["estimate_columns"]) == model.fingers
    assert (float(notes["rate_hz"]), notes["licence"][:3]) == (1000, "MIT")
    assert "%MVC" in notes["estimate"]


def test_a_run_takes_its_datas_rate_and_needs_one_if_the_data_is_gone(somatozoo, refused, tmp_path):
    np.savez(tmp_path / "skin.npz", **skins.recordings())
    data = ["--data.path", tmp_path / "skin.npz", *skins.QUICK]
    somatozoo("train", "--config", "skin/sf_dir", "--out", tmp_path / "run", *data)
    export = "export", tmp_path / "run", "--to", "onnx", "--out", tmp_path / "own.onnx"
    assert "9 channels at 50 Hz" in somatozoo(*export).err
    (tmp_path / "skin.npz").unlink()
    assert "9 channels at 50 Hz" in somatozoo(*export).err
    first_release = torch.load(tmp_path / "run/model.ckpt")
    del first_release["hyper_parameters"]["sizes"]["rate_hz"]
    torch.save(first_release, tmp_path / "run/model.ckpt")
    assert "give --rate-hz" in refused(*export)
    assert "at 200 Hz" in somatozoo(*export, "--rate-hz", 200).err


@pytest.mark.parametrize("spoiled", ["network.offsets_pa.output", "map.positions_mm"])
def test_a_file_that_fails_its_check_is_not_written(spoiled, refused, tmp_path, monkeypatch):
    other = zoo.load(SF_DIR)
    other.state_dict()[spoiled].add_(0.5)
    wrong = build(other, 100, {})
    monkeypatch.setattr(onnx_file, "build", lambda *_: wrong)
    message = refused("export", SF_DIR, "--to", "onnx", "--out", tmp_path / "m.onnx")
    assert "does not get the model's result" in message
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["force/adexp.hand_sim", "--out", "m.onnx", "--rate-hz", 2048], "at 1000 Hz"),
        ([SF_DIR, "--out", "m.onnx", "--rate-hz", 0], "sampling rate"),
        ([SF_DIR, "--out", "m.onnx", "--approximate"], "--approximate has no meaning"),
        ([SF_DIR, "--out", "m.onnx", "--deploy.scheme", "2bit"], "--deploy.scheme has no meaning"),
        ([SF_DIR, "--out", "."], "this is a folder"),
        ([SF_DIR, "--out", "model.ckpt"], "a checkpoint's name"),
    ],
)
def test_mistakes(arguments, message, refused, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in refused("export", "--to", "onnx", *arguments)


def test_a_missing_extra_is_named(refused, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    assert "somatozoo[onnx]" in refused("export", SF_DIR, "--to", "onnx", "--out", tmp_path / "m")


def test_agreement_is_shared_spikes_over_those_in_either():
    assert Agreement.of(np.array([1, 1, 0, 1]), np.array([1, 0, 1, 1])).shared_fraction == 0.5
