"""The C export, compiled for this machine and for an emulated Cortex-M4."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import datamodules
import zoo
from benchmarks import microcontroller
from benchmarks.exports import signals_of
from benchmarks.microcontroller import STRICT, CortexM4, held_out, metrics_of_rows
from tests import labelled
from tests.tiny_models import BUNDLED_MODELS
from zoo.export.c.folder import compiled, rows_of_program, with_byte_weights
from zoo.export.c.model import to_c
from zoo.export.tracing import example, own_rate_hz

pytestmark = needs_compiler = pytest.mark.skipif(
    not shutil.which("cc"), reason="there is no C compiler"
)

SANITISED = ["cc", *STRICT, "-pedantic", "-fsanitize=address,undefined", "-fno-sanitize-recover"]
ADAPTIVE = {"model": "adlif", "ranges": {"tau_ms": [2, 9], "a": [0, 3]}, "learn": ["b"], "b": 2}
LAYERED = {
    "populations": {
        "afferents": {"neuron": ADAPTIVE},
        "loop": {"size": 9, "neuron": {"model": "leaky", "tau_synapse_ms": 3, "reset": "subtract"}},
        "one": {"size": 1, "neuron": {"model": "adexp", "ranges": {"rest_mv": [-72, -68]}}},
        "output": {"size": 5, "neuron": {"model": "li"}},
    },
    "projections": [
        {"source": "afferents", "target": "loop", "delay_ms": 0, "max_delay_ms": 6},
        {"source": "loop", "target": "loop", "delay_ms": 1},
        {"source": "loop", "target": "one", "delay_ms": 2, "direct": True},
        {"source": "one", "target": "output", "delay_ms": 1, "max_delay_ms": 3},
        {"source": "loop", "target": "output", "delay_ms": 0},
    ],
}


def layered(kind="regressor", arrays=None, **data):
    """A model with all that a graph may hold, whose untrained weights make every part count."""
    data = datamodules.from_arrays(**(arrays or labelled.pushes(12)), **data)
    encoder = {"kind": "adapting", "slow_afferents": 4, "rapid_afferents": 7, "lags": [1, 3]}
    config = {
        "family": kind,
        "model": {
            "encoder": encoder | {"initial_spread_pa": 8},
            "network": LAYERED,
            "steps_per_sample": 2,
            "readout": {"kind": "traces", "populations": ["loop", "output"]},
        },
    }
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
        model, generator = zoo.build(path, data).eval(), torch.Generator().manual_seed(0)
    for name, weights in [*model.network.weights_pa.items(), ("", model.readout.weights)]:
        weights.data.uniform_(-0.3, 0.4, generator=generator).mul_(9000 if "->one" in name else 1)
    return model, data


def streamed(model, rate_hz, signals):
    stream = model.stream(rate_hz, noise=False)
    return stream.advance(signals) + stream.ongoing


def assert_rows(printed, records):
    assert len(printed) == len(records) > 0
    for row, record in zip(printed, records, strict=True):
        for cell, value in zip(row, record, strict=True):
            if isinstance(value, str):
                assert cell == value
            else:
                assert float(cell) == pytest.approx(value, rel=1e-3, abs=1e-3)


def program_of(model, rate_hz, path, bits=32):
    return compiled(to_c(model, rate_hz, {}, bits).files, path, SANITISED)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            name, marks=[] if re.search("sf_dir|emg|grat|oddo", name) else pytest.mark.slow
        )
        for name in BUNDLED_MODELS
        if not name.startswith("cuneate/")
    ],
)
def test_each_model_builds_cleanly_and_prints_its_rows(name, tmp_path):
    model = zoo.load_model(name)
    snapshots = model.inputs.trained_on_snapshots
    rate_hz = model.held_rate_hz(0) if snapshots else own_rate_hz(model) or 100
    program = program_of(model, rate_hz, tmp_path)
    strict = ["-Wall", "-Wextra", "-Werror", "-fsyntax-only"]
    subprocess.run(["cc", "-xc++", *strict, "model.c", "main.c"], cwd=tmp_path, check=True)
    assert not re.search(r"\b(double|malloc|calloc)\b", (tmp_path / "model.c").read_text())
    signals = example(model, rate_hz, np.random.default_rng(1))[:600].astype(np.float32)
    printed, outputs = rows_of_program(program, signals), model.readout.outputs
    printed = printed[-1:] if outputs.per_trial and not outputs.episodic else printed
    assert_rows(printed, streamed(model, rate_hz, signals))


@pytest.mark.parametrize(("rate_hz", "bits"), [(50, 32), (130, 8), (20, 32)])
def test_any_graph_at_any_rate_gives_the_models_rows_through_lost_samples(rate_hz, bits, tmp_path):
    model, _ = layered(remove_offset=True)
    program = program_of(model, rate_hz, tmp_path, bits)
    model.network = with_byte_weights(model.network) if bits == 8 else model.network
    signals = 1000 + labelled.pushes(1, 200)["signals"][0]
    counts = model.run(torch.tensor(signals)[None], rate_hz=rate_hz)[0].counts
    assert all(each.any() for each in counts.values())
    signals[:2, 1], signals[30:33], signals[50, 0], signals[70, 2] = np.nan, np.nan, np.inf, 1e6
    assert_rows(rows_of_program(program, signals), streamed(model, rate_hz, signals))


def test_events_are_added_up_and_any_label_is_printed(tmp_path):
    events = labelled.events(12)
    events["labels"] = np.array(['a,"b"', "*/ é??/", "=c\\"])[events["labels"]]
    model, _ = layered("classifier", events)
    program = program_of(model, 175, tmp_path)
    for seed in range(3):
        counts = np.random.default_rng(seed).poisson(0.3 * (np.arange(6) // 2 == seed), (71, 6))
        counts = np.where(np.arange(71)[:, None] == 9, np.nan, counts)
        (record,) = streamed(model, 175, counts)
        label = record.label.replace("=", "'=")  # as `predict` keeps a spreadsheet from running it
        assert_rows(rows_of_program(program, counts)[-1:], [record._replace(label=label)])


def test_a_skin_follows_its_rest_and_wakes_from_silence_after_hours(tmp_path):
    model = zoo.load_model("skin/sf_dir.forearm_sim")
    files, press = to_c(model, 100, {}).files, example(model, 100, np.random.default_rng(0))
    rest = model.encoder.baseline.numpy()[None].repeat(300, 0)
    signals = (
        np.concatenate([rest, press, rest, press[::-1], rest])
        + 1.5 * model.rest_rule(100).tolerance
    )
    # A float would no longer count these steps.
    late = "model_reset(&model); model.readout.steps_ = 20000000;"
    files["main.c"] = files["main.c"].replace("model_reset(&model);", late)
    program = compiled(files, tmp_path, ["cc", "-O1"])
    contacts = np.array(streamed(model, 100, signals)) + np.array([0, 20000, 20000, 0, 0])
    assert len(contacts) == 2
    np.testing.assert_allclose(
        np.array(rows_of_program(program, signals), float), contacts, atol=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("skin/sf_dir.ortone2026", "ortone2026"),
        ("force/adexp.openhdemg", "openhdemg-sample"),
        ("general/classifier", "roshambo"),
    ],
)
def test_a_cortex_m4_gives_the_hosts_answers_on_real_signals(name, data, real_data, tmp_path):
    if not microcontroller.has_tools():
        give_up = pytest.fail if os.environ.get("SOMATOZOO_REQUIRE_TOOLS") else pytest.skip
        give_up(f"{' and '.join(microcontroller.TOOLS)} are not installed")
    if name.startswith("general/"):
        files = sorted(real_data(data).glob("subject01*_emg.npy"))
        signals = np.stack([np.load(file)[:2400] for file in files]).reshape(-1, 200, 8)
        arrays = {"signals": signals, "rate_hz": 200, "labels": signals.std((1, 2)) > 8}
        module = datamodules.from_arrays(**arrays)
        model, rate_hz, trial = zoo.build(name, module).eval(), 200, signals[3]
        model.readout.weights.data.normal_(generator=torch.Generator().manual_seed(0))
    else:
        real_data(data)
        model, batches, rate_hz = held_out(name, 1)
        trials = [each for batch in batches for each in signals_of(model, batch)]
        trial = trials[0][-round(20 * rate_hz) :][: round(4 * rate_hz)]
    files = to_c(model, rate_hz, {}).files
    program = compiled(files, tmp_path, ["cc", *STRICT, "-O2"])
    on_host = rows_of_program(program, trial)
    if not name.startswith("general/"):
        printed = [rows_of_program(program, each) for each in trials]
        ours, theirs = (
            model.evaluate(batches, noise=False),
            metrics_of_rows(model, batches, printed),
        )
        assert theirs[model.monitor] == pytest.approx(ours[model.monitor], rel=0.01)
    emulated, _ = CortexM4.build(files, tmp_path).run(trial)  # it links only if it fits
    numbers = re.compile(r"-?[\d.]+(e-?\d+)?")
    assert_rows(emulated, [[float(x) if numbers.fullmatch(x) else x for x in r] for r in on_host])
    assert len({row[-1] for row in on_host}) > (len(on_host) > 1)
