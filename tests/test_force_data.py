"""Every reader of motor units and force, and the datamodule's splits."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from _somatozoo.errors import InputError
from datamodules import ForceDataModule
from datamodules.motor_units import HandSimulator
from datamodules.motor_units.readers import read_file

FILES = Path(__file__).with_name("force_files")  # written by make.py there
SAMPLES = [[0, 19, 39], [4, 24, 44, 63], [8, 32]]

TIMES_S, UNITS = [0.25, 0.5, 1.125, 2.0, 3.5], [0, 2, 0, 2, 0]
FORCE = np.arange(40) / 2
OWN = {"spike_times_s": TIMES_S, "spike_units": UNITS, "force_pct_mvc": FORCE, "force_rate_hz": 10}


def trains(recording, rate_hz=2048):
    times_s, units, *_ = recording.trials[0]
    return [(times_s[units == u] * rate_hz).tolist() for u in range(len(recording.unit_ids))]


def npz(folder, **changes):
    np.savez(folder / "own.npz", **{k: v for k, v in (OWN | changes).items() if v is not None})
    return folder / "own.npz"


def table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def cells(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


@pytest.mark.parametrize(
    "name", ["demuse.mat", "demuse_v73.mat", "openhdemg.json", "muedit_edited.mat"]
)
def test_each_labs_format_gives_the_same_samples(name, tmp_path):
    nameless = tmp_path / "recording.mat" if name.endswith("json") else tmp_path / "recording.bin"
    nameless.write_bytes((FILES / name).read_bytes())
    recording = read_file(nameless)
    assert trains(recording) == SAMPLES
    np.testing.assert_allclose(recording.trials[0].force[:, 0], np.linspace(0, 31.5, 64))
    assert ForceDataModule.recognises(nameless)
    if name != "openhdemg.json":  # which keeps no mask
        assert recording.emg.samples[2, recording.emg.rejected].tolist() == [102]


def test_otb_marks_move_to_their_sources_peaks(tmp_path):
    data = np.zeros((200, 5), np.float32)
    data[[50, 120], 3], data[[55, 125], 2], data[:, 4] = 1, 1, 20
    labels = ["g (1)[uV]", "g (2)[uV]", "Decomposition of g", "Source for decomposition of g"]
    description = cells(*labels, "acquired data[ %(MVC)]").T
    savemat(
        tmp_path / "otb.mat",
        {"Data": cells(data), "Description": description, "SamplingFrequency": 2048},
    )
    recording = read_file(tmp_path / "otb.mat")
    assert trains(recording) == [[50, 120]]
    assert recording.emg.samples.shape == (200, 2)


def test_the_real_files(real_data):
    otb = read_file(real_data("openhdemg-sample"))
    assert [len(train) for train in trains(otb)] == [137, 154, 197, 293, 292]
    assert otb.emg.samples.shape == (66560, 64)
    assert len(read_file(real_data("caillet2022") / "TA_35_D.mat").unit_ids) == 32


@pytest.mark.parametrize(
    ("pulses", "expected"),
    [
        ([np.array([1, 3])], [[0, 2]]),
        ([np.array([1, 3]), np.array([2, 4])], [[0, 2], [1, 3]]),
        ([np.uint16([65535]), np.zeros(0), np.int32([70000])], [[65534], [], [69999]]),
        ([np.array([0, 3])], "counts samples from 1"),
        ([np.array([1.5, 3])], "not whole"),
    ],
)
def test_demuse_cells_of_any_shape(pulses, expected, tmp_path):
    savemat(tmp_path / "d.mat", {"MUPulses": cells(*pulses), "fsamp": 2048})
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_file(tmp_path / "d.mat")
    else:
        assert trains(read_file(tmp_path / "d.mat")) == expected


@pytest.mark.parametrize("name", ["demuse.mat", "openhdemg.json", "muedit_edited.mat"])
def test_a_cut_off_file_is_named(name, tmp_path):
    (tmp_path / name).write_bytes((FILES / name).read_bytes()[:600])
    with pytest.raises(InputError, match=f"{name}: .*cut off"):
        read_file(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_unpacked_openhdemg_json(encoding, tmp_path):
    fields = json.loads(gzip.decompress((FILES / "openhdemg.json").read_bytes()))
    (tmp_path / "plain").write_text(json.dumps(fields, indent=2), encoding)
    assert trains(read_file(tmp_path / "plain")) == SAMPLES


def own_forms(folder):
    spikes = list(zip(UNITS, TIMES_S, strict=True))
    yield npz(folder), {}
    savemat(folder / "own.mat", OWN)
    yield folder / "own.mat", {}
    ForceDataModule.convert([str(folder / "own.mat")], folder / "own.h5", None)
    yield folder / "own.h5", {}

    (pair := folder / "pair").mkdir()
    listed = table(pair / "a.csv", "unit,time_s", spikes)
    table(pair / "b.csv", "Time (ms),Force (%MVC)", [(100 * i, f) for i, f in enumerate(FORCE)])
    yield pair, {}
    yield listed, {"force_path": str(folder / "own.npz")}
    np.savetxt(folder / "bare.txt", FORCE)
    yield listed, {"force_path": str(folder / "bare.txt"), "rate_hz": 10}

    late = table(folder / "late.csv", "time_ms,unit", [(7000 + 1000 * t, u) for u, t in spikes])
    clock = table(
        folder / "clock.csv", "time_s,load", [(7 + i / 10, f) for i, f in enumerate(FORCE)]
    )
    yield late, {"force_path": str(clock)}

    rows = [(*(spikes[i] if i < 5 else ("", "")), f, "" if i else 10) for i, f in enumerate(FORCE)]
    header = "spike_units,spike_times_s,force_pct_mvc,force_rate_hz"
    yield table(folder / "columns.csv", header, rows), {}

    (named := folder / "named").mkdir()
    for name, values in OWN.items():
        np.savetxt(named / f"{name}.csv", np.atleast_1d(values))
    (named / "unit_groups.csv").write_text("flexor\nflexor\nextensor\n")
    yield named, {}


def test_every_form_of_own_data_is_the_same_recording(tmp_path):
    for path, settings in own_forms(tmp_path):
        data = ForceDataModule(path, **settings)
        trial = data[0]
        assert trial["layout"]["unit_ids"] == ["0", "1", "2"], path
        assert trial["spike_times_s"].tolist() == TIMES_S
        assert trial["spike_units"].tolist() == UNITS
        assert trial["force_pct_mvc"][:, 0].tolist() == FORCE.tolist()
        assert trial["force_rate_hz"] == 10
        assert ForceDataModule.recognises(path)


def test_a_list_of_spikes_that_is_mostly_words(tmp_path):
    rows = [(t, f"MU{u}", "flexor", "thumb") for u, t in zip(UNITS, TIMES_S, strict=True)]
    recording = read_file(table(tmp_path / "s.csv", "time_s,unit,group,finger", rows))
    assert trains(recording, 1) == [[0.25, 1.125, 3.5], [0.5, 2.0]]
    assert (recording.unit_ids, recording.unit_fingers) == (["MU0", "MU2"], ["thumb"] * 2)


@pytest.mark.parametrize("cell", ["n/a", ""])
def test_a_bad_first_spike_is_not_dropped(cell, tmp_path):
    rows = [(0, cell, "flexor"), (0, 0.5, "flexor"), (1, 0.6, "flexor")]
    with pytest.raises(InputError, match="line 2, column 2"):
        read_file(table(tmp_path / "s.csv", "unit,time_s,group", rows))


def test_a_table_of_counts(tmp_path):
    rows = [(i / 10, f, -f, int(i == 3), 2 * (i == 5), "ok") for i, f in enumerate(FORCE)]
    path = table(tmp_path / "c.csv", "time_s,force_thumb,force_index,mu_0,mu_1,remark", rows)
    recording = read_file(path)
    assert trains(recording, 10) == [[3], [5, 5]]
    assert (recording.unit_ids, recording.fingers) == (["0", "1"], ["thumb", "index"])


@pytest.mark.parametrize(
    ("units", "groups", "ids"),
    [
        ([1, 2, 1, 2, 1], None, "12"),
        ([1, 3, 1, 3, 1], ["flexor"] * 3, "123"),
        ([0, 1, 0, 1, 0], ["flexor"] * 3, "012"),
        (["b", "a", "b", "a", "b"], None, "ab"),
    ],
)
def test_units_keep_their_ids(units, groups, ids, tmp_path):
    recording = read_file(npz(tmp_path, spike_units=units, unit_groups=groups))
    assert recording.unit_ids == list(ids)
    assert [ids[unit] for unit in recording.trials[0].spike_units] == [str(u) for u in units]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"spike_times_s": [], "spike_units": []}, "no motor units"),
        ({"spike_units": None}, "one is missing"),
        ({"spike_units": [0, 1]}, "2 entries for 5"),
        ({"spike_units": TIMES_S}, "exchanged"),
        ({"spike_times_s": np.multiply(TIMES_S, 100)}, "5 of 5 spikes lie beyond"),
        ({"spike_times_s": np.subtract(TIMES_S, 1)}, "spike at -0.75 s"),
        ({"spike_times_s": 100 * np.arange(30), "spike_units": [0] * 30}, "milliseconds"),
        ({"force_pct_mvc": FORCE / 100}, "plainly not %MVC.*--data.force_mvc"),
        ({"force_pct_mvc": FORCE * 100}, "plainly not %MVC"),
        ({"force_pct_mvc": np.where(FORCE >= 1, np.nan, FORCE)}, "NaN at sample 2"),
        ({"force_pct_mvc": None}, "--data.force_path"),
        ({"force_rate_hz": None}, "--data.rate_hz"),
        ({"unit_groups": ["flexor", "biceps"]}, "not 'biceps'"),
    ],
)
def test_unusable_data_is_refused_with_its_cause(changes, cause, tmp_path):
    with pytest.raises(InputError, match=f"own.npz: .*{cause}"):
        ForceDataModule(npz(tmp_path, **changes))


def test_scaling_cropping_and_spikes_beyond_the_force(tmp_path, caplog):
    path = npz(tmp_path, force_pct_mvc=5 + FORCE[:30] / 50)
    trial = ForceDataModule(path, force_offset=5, force_mvc=2)[0]
    np.testing.assert_allclose(trial["force_pct_mvc"][:, 0], FORCE[:30], atol=1e-5)
    assert trial["spike_times_s"].tolist() == TIMES_S[:4]
    assert "1 of 5 spikes lie beyond the force trace" in caplog.text
    trial = ForceDataModule(npz(tmp_path), until_s=2)[0]
    assert (len(trial["force_pct_mvc"]), len(trial["spike_times_s"])) == (20, 3)


def test_training_batches_hold_nothing_of_the_test_part(tmp_path):
    data = ForceDataModule(npz(tmp_path), test_from_s=2)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    train, validation, test = (next(iter(loader)) for loader in loaders)
    for batch in (train, validation):
        assert (len(batch["force_pct_mvc"]), batch["spike_times_s"].max()) == (20, 1.125)
    assert (train["scored"] ^ validation["scored"]).all()
    assert validation["scored"].sum() == 2
    assert test["scored"].tolist() == [False] * 20 + [True] * 20
    with pytest.raises(InputError, match="test_from_s"):
        ForceDataModule(npz(tmp_path), test_from_s=9).train_dataloader()


def test_convert_joins_trials_of_the_same_units_only(tmp_path, somatozoo):
    first, store = npz(tmp_path).rename(tmp_path / "first.npz"), tmp_path / "all.h5"
    second = npz(tmp_path, spike_units=[0] * 5, force_pct_mvc=np.arange(50.0))
    somatozoo("convert", first, second, "--out", store)
    data = ForceDataModule(store)
    assert [len(data[trial]["force_pct_mvc"]) for trial in range(len(data))] == [40, 50]
    with pytest.raises(InputError, match="different motor units"):
        ForceDataModule.convert([str(first), str(npz(tmp_path, spike_units=[7] * 5))], store, None)


def test_the_simulator_follows_the_protocol():
    hand = HandSimulator(fingers=1, false_rate_hz=0).simulate()  # false spikes have no direction
    assert hand.split.tolist() == [0, 2, 2]
    times_s, units, force, duration_s = hand.trials[0]
    assert (duration_s, force.shape) == (25, (2500, 1))
    target = np.interp(np.arange(2500), [0, 625, 1875, 2500], [0, 30, -30, 0])
    assert np.sqrt(np.mean((force[:, 0] - target) ** 2)) < 5
    flexing = force[(times_s * 100).astype(int), 0] > 0
    is_flexor = np.array(hand.unit_groups)[units] == "flexor"
    assert flexing[is_flexor].mean() > 0.75 > 0.25 > flexing[~is_flexor].mean()


def test_the_simulator_misses_and_adds_spikes_at_the_stated_rates():
    hand = HandSimulator(fingers=1, trials=1, missed_fraction=0.2, false_rate_hz=1)
    true_s = np.concatenate([t for muscle in hand.task(0, 0).trains_s.values() for t in muscle])
    found_s = hand.simulate().trials[0].spike_times_s
    assert np.isin(true_s, found_s).mean() == pytest.approx(0.8, abs=0.03)
    assert (~np.isin(found_s, true_s)).sum() == pytest.approx(26 * 25, rel=0.15)
