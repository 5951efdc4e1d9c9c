"""EMG as labs record it: amplifiers' formats, idle inputs, stimulators, and what is no EMG."""

import importlib.util
import json

import numpy as np
import pytest

from _somatozoo.errors import InputError
from datamodules import ForceDataModule
from datamodules.formats import read_capture
from datamodules.motor_units import Filters, decompose, read_emg
from datamodules.tables import read_table
from tests.cases import EMG, SKIN, warnings
from tests.test_decomposition import agreement

CLEAN = np.load(EMG / "clean.npz")
TRUE = np.loadtxt(EMG / "true_units.csv", delimiter=",", skiprows=1)


def assert_as_clean(units, times_s):
    scores = np.array(
        [
            [agreement(times_s[units == unit], TRUE[TRUE[:, 0] == true, 1]) for true in range(4)]
            for unit in np.unique(units)
        ]
    )
    assert sorted(scores.argmax(1)) == [0, 1, 2, 3]
    assert scores.max(1).min() > 0.9
    # The agreement allows for a shift, which a loss must not cause.
    assert np.quantile(np.abs(times_s[:, None] - TRUE[:, 1]).min(1), 0.9) < 0.003


@pytest.fixture
def decomposed(somatozoo, tmp_path):
    def run(file, *options, clean=True):
        outcome = somatozoo("decompose", EMG / file, "--out", tmp_path / "units.csv", *options)
        if clean:
            assert_as_clean(*np.loadtxt(tmp_path / "units.csv", delimiter=",", skiprows=1).T)
        return outcome

    return run


@pytest.fixture(scope="module")
def filters(tmp_path_factory):
    path = tmp_path_factory.mktemp("filters") / "f.npz"
    decompose(CLEAN["emg"], 2048).filters.save(path)
    return path


def column(outcome, name):
    header, *rows = (line.split() for line in outcome.out.splitlines())
    return [float(row[header.index(name)]) for row in rows]


def test_each_unit_is_shown_with_what_it_can_be_judged_by(decomposed, tmp_path):
    outcome = decomposed("clean.npz", "--plot", tmp_path / "units.png")
    assert not warnings(outcome)
    assert sorted(column(outcome, "peak_to_peak")) == [216, 242, 394, 433]
    assert min(column(outcome, "pulse_to_noise_db")) > 30
    assert (tmp_path / "units.png").read_bytes().startswith(b"\x89PNG")


def test_the_pulse_to_noise_ratio_is_openhdemgs(real_data, somatozoo):
    facts = json.loads(somatozoo("inspect", real_data("openhdemg-sample"), "--json").out)
    assert list(facts["pulse_to_noise_db"].values()) == [27.3, 33.5, 29.4, 26.9, 28.5]
    assert facts["repairs"] == facts["doubts"] == []


@pytest.mark.parametrize(
    ("file", "options", "warning"),
    [
        ("idle_noisy.npz", (), "channels 8 to 19"),
        ("idle_quiet.npz", (), "channels 8 to 19"),
        ("idle_noisy.npz", ("--channels", "0-7"), ""),
        ("idle_quiet.npz", ("--exclude", "8-18,19"), ""),
        ("nan_rows.npz", (), "(at 1.95 s), channel 0 is NaN"),
        ("stimulator.npz", (), "artefact at 20 Hz"),
        ("clean.bdf", ("--channels", "EMG*"), ""),
    ],
)
def test_what_is_no_emg_is_named_and_left_out(file, options, warning, decomposed):
    said = warnings(decomposed(file, *options))
    assert [warning in line for line in said] == [True] * bool(warning)


def test_filters_say_whether_they_fit(filters, decomposed):
    same = decomposed("same_person.npz", "--filters", filters, clean=False)
    assert (column(same, "spikes"), warnings(same)) == ([55, 45, 55, 33], [])
    assert "do not fit" in decomposed("other_person.npz", "--filters", filters, clean=False).err
    assert "10 rows" in decomposed("nan_rows.npz", "--filters", filters).err
    assert "20 Hz" in decomposed("stimulator.npz", "--filters", filters).err
    decomposed("idle_noisy.npz", "--filters", filters, "--channels", "0-7")


@pytest.mark.slow
def test_real_filters_fit_later_emg_and_no_other(real_data, caplog):
    emg = read_emg(real_data("openhdemg-sample")).samples
    filters = decompose(emg[15_000:35_000], 2048, starts=32).filters
    filters.apply(emg[35_000:55_000], 2048)
    assert "do not fit" not in caplog.text
    filters.apply(np.roll(emg[35_000:55_000], 1, 1), 2048)  # the grid lies one electrode aside
    assert "do not fit" in caplog.text


def test_a_stimulator_between_the_samples_and_a_faint_one(caplog):
    time_s = np.arange(8192) / 2048
    phase_ms = 1000 * ((time_s + 0.01) % (1 / 33) - 0.01)
    pulses = (phase_ms * np.exp(-((phase_ms / 0.5) ** 2)))[:, None] * np.linspace(1, 2, 8)
    assert_as_clean(*decompose(CLEAN["emg"] + 4000 * pulses, 2048).spikes()[::-1])
    assert "artefact at 33 Hz" in caplog.text
    caplog.clear()
    like_a_unit = (phase_ms * np.exp(-(phase_ms**2)))[:, None] * np.linspace(-600, 600, 8)
    assert_as_clean(*decompose(CLEAN["emg"] + like_a_unit, 2048).spikes()[::-1])
    assert "artefact at 33 Hz" in caplog.text


def test_a_slow_stimulator_and_inputs_whose_last_bit_flickers(caplog):
    emg = CLEAN["emg"].astype(float)
    emg[20::1024] += np.linspace(1500, 4000, 8)
    idle = np.random.default_rng(0).normal(0, 0.25, (8192, 12)).round()
    assert_as_clean(*decompose(np.c_[emg, idle], 2048).spikes()[::-1])
    assert "artefact at 2 Hz" in caplog.text and "channels 8 to 19" in caplog.text


def test_noise_and_eeg_have_no_units(refused, tmp_path, real_data):
    def said(*arguments):
        return refused("decompose", *arguments, "--out", tmp_path / "units.csv")

    assert "256 Hz is too slow" in said(EMG / "eeg.npz")
    assert "no motor units were found" in said(EMG / "idle_noisy.npz", "--channels", "8-19")
    assert "no channel 'EMG9'" in said(EMG / "clean.bdf", "--channels", "EMG1,EMG9")
    eeg = np.fromfile(real_data("eeglab-sample") / "eeglab_data.fdt", "<f4").reshape(-1, 32)
    np.savez(tmp_path / "eeg.npz", emg=eeg, emg_rate_hz=128)
    assert "128 Hz is too slow" in said(tmp_path / "eeg.npz")
    random = np.random.default_rng(0)
    for _ in range(2):  # noise that the inputs share; in the second, a filter raises false spikes
        noise = random.normal(size=(8192, 12)) @ (np.eye(12) + 0.3 * random.normal(size=(12, 12)))
    assert decompose(noise, 2048, seed=1).trains_s == []


FORMATS = [
    *("clean.otb+", "clean.otb4", "bids", "bids/sub-01/emg/sub-01_task-flexion_emg.edf"),
    *("clean.bdf", "clean.rhd", "clean.Poly5", "clean.xdf", "trigno.csv.gz", "openhdemg_module"),
    *("muedit2_decomp.npz", "openhdemg_binary.csv.gz", "openhdemg_pulses.csv.gz"),
]
IN_MILLIVOLTS = ("muedit2_decomp.npz", "openhdemg_binary.csv.gz")


@pytest.mark.parametrize("file", FORMATS)
def test_each_format_holds_the_clean_emg(file, filters, caplog):
    emg = read_emg(EMG / file, 2048 if file.endswith("s.csv.gz") or "binary" in file else None)
    microvolts = emg.samples * (1000 if file in IN_MILLIVOLTS else 1)
    assert emg.rate_hz == 2048 and len(set(emg.grids)) <= 1 and not len(emg.rejected)
    np.testing.assert_allclose(microvolts, CLEAN["emg"], atol=0.3)
    assert_as_clean(*Filters.load(filters).apply(microvolts, 2048).spikes()[::-1])
    assert not caplog.text


@pytest.mark.parametrize(
    ("file", "settings"),
    [
        ("openhdemg_binary.csv.gz", {"rate_hz": 2048}),
        ("openhdemg_pulses.csv.gz", {"rate_hz": 2048}),
        ("openhdemg_module", {}),
        ("muedit2_decomp.npz", {"force_path": str(EMG / "clean.npz")}),
        ("muedit_envelope.mat", {"force_path": str(EMG / "bids")}),
    ],
)
def test_stored_units_are_taken_with_their_force(file, settings, monkeypatch):
    monkeypatch.delattr("datamodules.motor_units.readers.decompose_emg")
    trial = ForceDataModule(EMG / file, **settings)[0]
    assert_as_clean(trial["spike_units"], trial["spike_times_s"])
    np.testing.assert_allclose(trial["force_pct_mvc"][:, 0], CLEAN["force_pct_mvc"], atol=0.06)


def test_openhdemgs_table_is_stored_as_motor_units(somatozoo, tmp_path):
    file = EMG / "openhdemg_binary.csv.gz"
    out = somatozoo("convert", file, "--rate-hz", 2048, "--out", tmp_path / "a.h5").out
    assert "4 motor units, force in 1 columns" in out


def test_muedits_envelope_is_no_force():
    with pytest.raises(InputError, match=r"signal\.path is the EMG amplitude.*--data\.force_path"):
        ForceDataModule(EMG / "muedit_envelope.mat")


@pytest.mark.parametrize(
    ("file", "blocks", "unit", "first"),
    [
        ("sub-01_task-isometric_emg.edf", [(1000, 128, 2000)], "uV", -0.00034027),
        ("sub-01_task-typing_emg.edf", [(1000, 32, 2000)], "uV", 0.00260399),
        (
            "test_generator.bdf",
            [(30 * hz, 1, hz) for hz in (1000, 800, 500, 975, 999)],
            "uV",
            31.4106,
        ),
        ("test_bdf_stim_channel.bdf", [(5000, 4, 500)], "uV", 9081.95),
        ("example_intan_file.rhd", [(19840, 2, 20000), (4960, 3, 5000), (155, 1, 156.25)], "uV", 0),
        ("sampledata.rhd", [(17664, 64, 20000), (4416, 6, 5000)], "uV", -5.07),
        ("EMG_recording.Poly5", [(225104, 3, 2048)], "uV", -128.758),
        ("vent_data_synth_quiet_breathing.Poly5", [(42000, 3, 100)], "cmH2O", 5),
        ("truncated_trigno_sample.csv", [(2519, 2, 1259.259), (297, 12, 148.1481)], "V", 0),
        ("minimal.xdf", [(9, 3, 10)], "", 192),
        ("clock_resets.xdf", [(27815, 8, 92.934)], "", 0.141808),
        ("empty_streams.xdf", [(10, 1, 1)], "", 0),
    ],
)
def test_real_files_read_as_in_other_software(file, blocks, unit, first, real_data):
    (path,) = real_data("emg-formats").rglob(file)
    found = read_capture(path).blocks
    np.testing.assert_allclose(
        [(*each.values.shape, each.rate_hz) for each in found], blocks, rtol=1e-5
    )
    assert found[0].channels[0].unit == unit
    assert found[0].values[0, 0] == pytest.approx(first, rel=1e-4, abs=1e-3 * (not first))
    if unit == "cmH2O":
        with pytest.raises(InputError, match="holds no EMG"):
            read_emg(path)
        return
    emg = read_emg(path)
    assert emg.samples.shape == (blocks[0][0], blocks[0][1] - ("stim" in file))
    if "isometric" in file:
        assert emg.grids == ["Grid1"] * 64 + ["Grid2"] * 64
    if "trigno" in file:
        np.testing.assert_allclose(emg.samples[-1], [295.5825, -17.62417], rtol=1e-6)
    if "example" in file:
        assert emg.samples[1, 0] == pytest.approx(-2.145, abs=1e-3)


def test_a_counter_shows_samples_that_an_amplifier_dropped(tmp_path, caplog):
    content, row = bytearray((EMG / "clean.Poly5").read_bytes()), 9 * 4
    start = 217 + 18 * 136 + 86  # of the first block, which loses samples 100 to 104
    content[start + 100 * row : start + 219 * row] = content[start + 105 * row : start + 224 * row]
    counter = np.frombuffer(content, "<f4", 224 * 9, start).reshape(224, 9)
    counter[219:] = counter[218]
    (tmp_path / "a").write_bytes(content)
    np.testing.assert_array_equal(
        np.delete(read_emg(tmp_path / "a").samples, np.r_[100:105], 0),
        np.delete(CLEAN["emg"], np.r_[100:105], 0),
    )
    assert "5 missing samples" in caplog.text


@pytest.mark.parametrize(
    ("file", "extra"),
    [
        (EMG / "clean.bdf", "edf"),
        (EMG / "clean.rhd", "intan"),
        (EMG / "clean.xdf", "xdf"),
        (SKIN / "recording.tdms", "tdms"),
        (SKIN / "recording.parquet", "parquet"),
    ],
)
def test_a_missing_library_is_named_by_its_extra(file, extra, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=rf"somatozoo\[{extra}\]"):
        read_table(file)
