"""From raw EMG to motor units, and Hyser's folders, from download to decoder."""

import functools
import hashlib
import json
import re
import shutil
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
import wfdb

from _somatozoo.errors import InputError
from datamodules import ForceDataModule
from datamodules.motor_units import Filters, HandSimulator, decompose, read_emg, write_hyser
from datamodules.motor_units.emg_simulator import simulate_emg
from datamodules.motor_units.hyser import read_force, read_record
from datamodules.motor_units.readers import read_file
from datamodules.motor_units.separation import Extended

# The first seed whose every unit fires 20 times a trial; under 10 spikes are never a unit.
HAND = HandSimulator(seed=2, fingers=1, trials=2, flexor_units=6, extensor_units=4)
SMALL = {"extension": 8, "starts": 32}
SESSION = "1dof_dataset/subject01_session1"


def agreement(first_s, second_s):
    """The rate of agreement to one sample, at the best shift."""
    first, second = (np.round(train_s * 2048).astype(int) for train_s in (first_s, second_s))
    lags = (first[:, None] - second).ravel()
    counts = np.bincount(lags[np.abs(lags) <= 100] + 100, minlength=201)
    shared = np.convolve(counts, np.ones(3)).max()
    return shared / (len(first) + len(second) - shared)


def grid(trial):
    """The proximal flexor grid: its EMG, and the trains that are in it."""
    emg, _ = simulate_emg(HAND, 0, trial, side=4)
    return emg[:, 48:], HAND.task(0, trial).trains_s["flexor"][1::2]


@pytest.fixture(scope="module")
def hyser(tmp_path_factory):
    return write_hyser(tmp_path_factory.mktemp("mirror") / "hyser", HAND, side=4)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")


@pytest.mark.parametrize(("samples", "extension"), [(100, 1), (116, 4), (117, 4), (500, 17)])
def test_products_by_fft_are_those_of_the_extended_matrix(samples, extension):
    random = np.random.default_rng(0)
    emg, vectors = random.normal(size=(samples, 3)), random.normal(size=(3 * extension, 2))
    matrix = np.zeros((samples, 3 * extension))
    for time in range(samples - extension + 1):
        matrix[time] = emg[time : time + extension].ravel()
    extended = Extended(emg, extension)
    sources = extended.project(vectors)
    np.testing.assert_allclose(sources, matrix @ vectors, atol=1e-9)
    np.testing.assert_allclose(extended.weighted_sum(sources**2), matrix.T @ sources**2, atol=1e-7)


def test_units_are_found_and_keep_their_numbers_in_a_later_trial(tmp_path):
    emg, truth = grid(0)
    emg[:, 8], emg[7:, 9] = 0, np.nan  # besides the simulator's loud electrode
    found = decompose(emg, 2048, **SMALL)
    scores = np.array([[agreement(ours, true) for true in truth] for ours in found.trains_s])
    assert sorted(scores.argmax(1)) == [0, 1, 2]
    assert scores.max(1).min() > 0.9
    assert len(found.filters.units[0].channels) == 13
    assert 50 in found.filters.notches_hz

    found.filters.save(tmp_path / "filters.npz")
    filters, (later, truth) = Filters.load(tmp_path / "filters.npz"), grid(1)
    for ours, unit in zip(filters.apply(later, 2048).trains_s, scores.argmax(1), strict=True):
        assert agreement(ours, truth[unit]) > 0.9
        assert np.median(np.abs(ours[:, None] - truth[unit]).min(1)) < 0.005
    at_rest = np.random.default_rng(0).normal(0, 0.01, later.shape)
    assert not any(map(len, filters.apply(at_rest, 2048).trains_s))
    with pytest.raises(InputError, match="16 channels at 2048 Hz"):
        filters.apply(later[:, :15], 2048)


def test_the_command_and_what_it_refuses(tmp_path, somatozoo, refused):
    emg, out, filters = tmp_path / "emg.npy", tmp_path / "units.csv", tmp_path / "f.npz"
    options = ("--rate-hz", 2048, *(f"--decomposition.{k}={v}" for k, v in SMALL.items()))
    np.save(emg, np.random.default_rng(0).standard_normal((10000, 16)))
    assert "no motor units" in refused("decompose", emg, "--out", out, *options)
    assert "--rate-hz" in refused("decompose", emg, "--out", out)
    assert "name another" in refused("decompose", emg, "--out", emg, *options)
    assert not out.exists()

    np.save(emg, grid(0)[0])
    somatozoo("decompose", emg, "--out", out, "--save-filters", filters, *options)
    somatozoo("decompose", emg, "--out", tmp_path / "again.csv", "--filters", filters, *options[:2])
    assert out.read_text().startswith("unit,time_s\n0,")
    first, again = (read_file(path).trials[0] for path in (out, tmp_path / "again.csv"))
    assert np.isin(first.spike_times_s, again.spike_times_s).mean() > 0.99


@pytest.mark.slow
def test_the_real_sample_blind_to_its_stored_units(real_data):
    times_s, units, *_ = read_file(real_data("openhdemg-sample")).trials[0]
    found = decompose(*read_emg(real_data("openhdemg-sample"))).trains_s
    best = [max(agreement(times_s[units == unit], ours) for ours in found) for unit in range(5)]
    assert sorted(best)[1] >= 0.9
    assert max(agreement(a, b) for i, a in enumerate(found) for b in found[:i]) < 0.2


def test_hyser_force_is_in_pct_mvc_with_flexion_positive(hyser):
    stored = read_record(hyser / SESSION / "1dof_force_finger1_sample2.hea").values[:, 0]
    force, true = read_force(hyser / SESSION, 0, 2).values, HAND.task(0, 1).force_pct_mvc
    assert stored[625] < 0 < force[625]
    assert np.sqrt(np.mean((force - true) ** 2)) < 0.5


def test_a_real_hyser_header(real_data, tmp_path):
    header = shutil.copy(real_data("hyser-headers") / "random_force_sample1.hea", tmp_path)
    lines = [line.split() for line in Path(header).read_text().splitlines()[1:]]
    gains, baselines = np.array([re.split(r"[()]", line[2])[:2] for line in lines], float).T
    stored = np.arange(250, dtype="<i2").reshape(50, 5)
    stored.tofile(tmp_path / "random_force_sample1.dat")
    recording = read_file(Path(header))
    assert recording.fingers == ["thumb", "index", "middle", "ring", "little"]
    np.testing.assert_allclose(recording.trials[0].force, (baselines - stored) / gains, rtol=1e-5)


def test_hyser_channels_go_by_name(hyser, tmp_path):
    record = wfdb.rdrecord(str(hyser / SESSION / "1dof_raw_finger1_sample1"), sampto=100)
    signals = {"sig_name": record.sig_name[::-1], "p_signal": record.p_signal[:, ::-1]}
    wfdb.wrsamp("turned", 2048, record.units, fmt=record.fmt, write_dir=str(tmp_path), **signals)
    turned = read_emg(tmp_path / "turned.dat")
    plain = read_emg(hyser / SESSION / "1dof_raw_finger1_sample1.hea")
    assert turned.grids == plain.grids
    np.testing.assert_allclose(turned.samples, plain.samples[:100], atol=1e-3)


def test_a_hyser_folder_becomes_a_tested_decoder(hyser, tmp_path, somatozoo):
    options = ("--data.path", hyser, "--data.decomposition", SMALL, "--trainer.max_epochs", 2)
    somatozoo("train", "--config", "force/adexp", "--out", tmp_path / "run", *options)
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert metrics["rmse_pct_mvc"] < min(7.85, metrics["least_squares_rmse"])
    assert metrics["simulated"]
    again = somatozoo("evaluate", tmp_path / "run", "--json")
    assert json.loads(again.out) == metrics
    assert "motor units" not in again.err  # from the cache
    groups = ForceDataModule(hyser, decomposition=SMALL).recording.unit_groups
    assert groups == ["extensor"] * 4 + ["flexor"] * 6


@pytest.mark.parametrize("kind", ["raw", "force"])
def test_a_cut_off_or_missing_record_is_named(kind, hyser, tmp_path):
    copy = shutil.copytree(hyser, tmp_path / "copy")
    file = copy / SESSION / f"1dof_{kind}_finger1_sample2.dat"
    file.write_bytes(file.read_bytes()[:-640])
    with pytest.raises(InputError, match=f"{file.name} is cut off"):
        ForceDataModule(copy)
    file.unlink()
    with pytest.raises(InputError, match=f"{file.name} is missing"):
        ForceDataModule(copy)


def test_download_takes_one_session_and_checks_it(hyser, tmp_path, monkeypatch, somatozoo, refused):
    files = sorted(file.relative_to(hyser) for file in hyser.glob("*/*/*"))
    lines = [
        f"{hashlib.sha256((hyser / f).read_bytes()).hexdigest()} {f.as_posix()}" for f in files
    ]
    other = f"{'0' * 64} 1dof_dataset/subject02_session1/1dof_raw_finger1_sample1.dat"
    mirror = shutil.copytree(hyser, tmp_path / "mirror" / "hyser")
    (mirror / "SHA256SUMS.txt").write_text("\n".join([*lines, other]) + "\n")
    (mirror / other.split()[1]).parent.mkdir()
    (mirror / other.split()[1]).write_bytes(b"not what the list says")

    handler = functools.partial(SimpleHTTPRequestHandler, directory=mirror.parent)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("SOMATOZOO_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("SOMATOZOO_DATA", str(tmp_path))
        try:
            outcome = somatozoo("download", "hyser")
            assert "SHA-256" in refused("download", "hyser", "--subject", 2)
        finally:
            server.shutdown()
    assert outcome.out.strip() == str(tmp_path / "hyser" / SESSION)
    assert "ODC-By" in outcome.err
    assert sorted(f.relative_to(tmp_path / "hyser") for f in tmp_path.glob("hyser/*/*/*")) == files
    somatozoo("download", "hyser")  # all is there, so no server is needed
    assert "hyser" in refused("download", "hysr")
    assert "subjects 1 to 20" in refused("download", "hyser", "--subject", 21)
