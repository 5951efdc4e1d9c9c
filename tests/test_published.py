"""The published networks on real recordings, against the authors' own simulator."""

import csv
import json
from collections import Counter

import numpy as np
import pytest
import torch

import zoo
from datamodules import SkinDataModule
from datamodules.skin import forearm
from zoo import published
from zoo.network import noise_keys

EACH_NETWORK = pytest.mark.parametrize("name", published.NETWORKS)


def reference_rows(real_data, file, name):
    """The reference's rows for one network, with our names for the layers."""
    network, sizes = published.NETWORKS[name]
    layers = {f"L{number}": layer for number, layer in enumerate(sizes, 1)}
    with (real_data("ortone2026-reference") / file).open() as lines:
        rows = [row for row in csv.DictReader(lines) if row["network"] == network]
    return [row | {"layer": layers[row["layer"]]} for row in rows]


def reference_spikes(real_data, name):
    rows = reference_rows(real_data, "spikes_without_noise.csv", name)
    return sorted((int(r["trial"]), r["layer"], int(r["step"]), int(r["neuron"])) for r in rows)


def run_all_presses(name, **options):
    model, batch = zoo.load(name), next(iter(SkinDataModule("ortone2026").loader(range(8))))
    model.network.backend = options.pop("backend", "auto")
    with torch.no_grad():
        currents = {"afferents": model.encoder(batch["signals"])}
        return model.network(currents, sample_of_step=torch.arange(7000) // 10, **options)


@EACH_NETWORK
def test_the_command_gives_every_reference_spike(name, real_data, somatozoo, tmp_path):
    recording, out = real_data("ortone2026") / "data.pkl", tmp_path / "spikes.csv"
    outcome = somatozoo("predict", name, recording, "--no-noise", "--spikes", out)
    header, *rows = csv.reader(out.read_text().splitlines())
    assert header == ["trial", "population", "time_ms", "neuron"]
    ours = sorted((int(trial), layer, int(ms), int(n)) for trial, layer, ms, n in rows)
    assert ours == reference_spikes(real_data, name)
    assert "fused" in outcome.err
    assert "non-commercial" in outcome.err


@EACH_NETWORK
def test_the_pure_step_gives_every_reference_spike(name, real_data):
    real_data("ortone2026")
    spikes = run_all_presses(name, backend="pure", record=True).spikes
    ours = [
        (t, layer, s, n) for layer in spikes for t, s, n in torch.stack(spikes[layer], 1).tolist()
    ]
    assert sorted(ours) == reference_spikes(real_data, name)


@EACH_NETWORK
def test_noisy_totals_are_within_5_percent(name, real_data):
    real_data("ortone2026")
    theirs = Counter()
    for row in reference_rows(real_data, "counts_with_noise.csv", name):
        theirs[row["layer"]] += np.mean([int(row[f"run{run}"]) for run in (1, 2, 3)])
    counts = run_all_presses(name, noise_keys=noise_keys(0, range(8))).counts
    assert {layer: float(each.sum()) for layer, each in counts.items()} == pytest.approx(
        theirs, rel=0.05
    )


@EACH_NETWORK
def test_real_presses_are_located(name, real_data, somatozoo):
    real_data("ortone2026")
    metrics = json.loads(somatozoo("evaluate", name, "--data.path", "ortone2026", "--json").out)
    assert metrics["median_error_mm"] <= 3.5
    assert (metrics["trials"], metrics["missed_fraction"], metrics["simulated"]) == (8, 0, False)
    printed = np.loadtxt(
        somatozoo("predict", name, "ortone2026").out.splitlines()[1:], delimiter=","
    )
    longest = [max(printed[printed[:, 0] == n], key=lambda row: row[2] - row[1]) for n in range(8)]
    true_mm = SkinDataModule("ortone2026").positions_mm[:, 0]
    errors_mm = np.linalg.norm(np.array(longest)[:, 3:] - true_mm, axis=1)
    assert np.median(errors_mm) == pytest.approx(metrics["median_error_mm"], abs=1e-3)


@pytest.mark.parametrize("name", ["skin/sf_dir.ortone2026", "skin/sf_dir.forearm_sim"])
def test_thirteen_presses_by_hand_are_found_at_steady_places(name, real_data):
    real_data("ortone2026")
    signals = np.loadtxt(real_data("forearm-presses") / "FBGs.csv", delimiter=",")
    model = zoo.load_model(name)
    contacts = np.array([model.predict(signals, 100, seed=seed) for seed in range(5)])
    assert contacts.shape == (5, 13, 5)
    middles = (50 * (contacts[..., 1] + contacts[..., 2])).round().astype(int)
    assert np.abs(signals).max(1)[middles].min() > 0.02
    apart_mm = np.linalg.norm(contacts[:, None, :, 3:] - contacts[:, :, 3:], axis=3).max((0, 1))
    assert (apart_mm <= 3).sum() >= 12


def test_the_published_network_locates_simulated_presses(real_data):
    real_data("ortone2026")
    metrics = zoo.load("skin/sf_dir.ortone2026").evaluate(SkinDataModule().test_dataloader())
    assert metrics["median_error_mm"] <= 6


def test_a_model_trained_on_the_simulator_locates_real_presses(real_data):
    real_data("ortone2026")
    presses = SkinDataModule("ortone2026").loader(range(8))
    assert zoo.load("skin/sf_dir.forearm_sim").evaluate(presses)["median_error_mm"] <= 10


def test_the_published_grid_lies_on_the_datamodules_plane():
    theta_rad, z_mm = np.meshgrid(np.linspace(0.15, 3.0, 32), np.linspace(2, 145, 32))
    np.testing.assert_allclose(published.grid_mm(), forearm.unroll(theta_rad, z_mm).reshape(-1, 2))


def test_without_the_download_the_message_says_what_to_run(monkeypatch, tmp_path):
    monkeypatch.setenv("SOMATOZOO_DATA", str(tmp_path))
    with pytest.raises(zoo.InputError, match="somatozoo download ortone2026"):
        zoo.load("skin/sf_dir.ortone2026")
