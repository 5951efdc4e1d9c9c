"""The downloadable sets that have a layout of their own, each as the arrays of a user's .npz.

Each comes with the split on which the manual reports.

- `braille`: of every ten slides over a character, the last two test and the one before validates.
- `ev-objects`: the authors' test trials. Each class's last three training trials validate.
- `roshambo`: session 3 tests, and the fifth repeat of the other two validates.
- `myo-readings`: ten people train, two validate and four test.
- `eflesh-force`: the third run tests, and the two cycles before it validate.
- `hydrogel-eit`: log(pressed / rest), up to a jump of its channels. The last 1800 presses test, and
  the 1000 before them validate.
- `eflesh`: the fifth pass over the grid tests.
- `fabricslide`: 50 mm/s tests, 120 mm/s validates, and 10, 20, 100 and 150 mm/s train, all in both
  directions.
"""

import io
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import parsing
from datamodules.downloads import data_sets
from datamodules.pickles import read_pickle
from datamodules.splits import TEST, TRAIN, VALIDATION

Arrays = dict[str, Any]

_GESTURES = ["rest", "flexion", "extension", "radial", "ulnar", "pronation", "supination", "fist"]
PRESSES_SET = "hydrogel-eit"  # the only one with positions
_N_PER_G = 0.00981


def _part(validates: Any, tests: Any) -> np.ndarray:
    return np.where(tests, TEST, np.where(validates, VALIDATION, TRAIN))


def _columns(names: str, rows: list[tuple[Any, ...]]) -> Arrays:
    return dict(zip(names.split(), map(np.array, zip(*rows, strict=True)), strict=True))


def _ev_objects(folder: Path) -> Arrays:
    """The authors' test trials. Each object's last three training trials validate."""
    with zipfile.ZipFile(folder / "Ev-Objects.zip") as archive:
        found = (re.search(r"(\w+)/sample_(\d+)_label_(\d+).npy", x) for x in archive.namelist())
        names = sorted((m[1] == "test", int(m[3]), int(m[2]), m.string) for m in found if m)
        spikes = [np.load(io.BytesIO(archive.read(name))) for *_, name in names]
    tests, labels, numbers, _ = map(np.array, zip(*names, strict=True))
    later = (labels[:, None] == labels) & ~tests & (numbers[:, None] < numbers)
    return {
        "signals": np.array([each.reshape(78, -1).T for each in spikes], np.float32),
        "rate_hz": 50,
        "labels": labels,
        "split": _part(later.sum(1) < 3, tests),
    }


def _braille(folder: Path) -> Arrays:
    """Of every ten trials of a letter, the eighth validates and the last two test."""
    trials = read_pickle(folder / "data_braille_letters_th10")
    events = [
        (time_s, 2 * taxel + polarity, number)
        for number, trial in enumerate(trials)
        for taxel, polarities in enumerate(trial["events"])
        for polarity, times_s in enumerate(polarities)
        for time_s in times_s
    ]
    place = np.arange(len(trials)) % 10
    return _columns("event_times_s event_channels event_trials", events) | {
        "rate_hz": 40,
        "lengths": np.full(len(trials), 53),
        "labels": [trial["letter"] for trial in trials],
        "split": _part(place == 7, place > 7),
    }


def _roshambo(folder: Path) -> Arrays:
    """2 s from each gesture's start. Session 3 tests, and the others' fifth repeats validate."""
    rows = []
    for file in sorted(folder.glob("subject*_emg.npy")):
        emg, notes = np.load(file), np.load(str(file).removesuffix("emg.npy") + "ann.npy")
        emg, notes = np.pad(emg, ((0, 400), (0, 0))), notes.astype(str)
        onsets = np.flatnonzero((notes != np.append("none", notes[:-1])) & (notes != "none"))
        for count, onset in enumerate(onsets, 1):
            repeat = (notes[onsets[:count]] == notes[onset]).sum()
            part = _part(repeat == 5, "session03" in file.name)
            rows.append((emg[onset : onset + 400], notes[onset], part, file.name[:9]))
    return _columns("signals labels split groups", rows) | {"rate_hz": 200}


def _myo_readings(folder: Path) -> Arrays:
    """Three seconds, a trial each, of five repeats. People 11 and 12 validate, 13 to 16 test."""
    sessions = sorted({(folder / each).parent for each in data_sets()[folder.name].files})
    people, rows = sorted({each.name.partition("-")[0] for each in sessions}), []
    for session in sessions:
        place = people.index(person := session.name.partition("-")[0])
        for gesture, name in enumerate(_GESTURES):
            table = np.loadtxt(session / f"{gesture}.txt", np.int16, delimiter=",")
            begun = np.flatnonzero(np.diff(1 * (table[:, 8] != 0)) > 0) + 1
            onsets = begun[:5] if gesture else np.arange(1000, 10_000, 2000)
            for start in (onsets[:, None] + [300, 500, 700]).ravel():
                part = _part(place >= 10, place >= 12)
                rows.append((table[start : start + 200, :8], name, part, person))
    return _columns("signals labels split groups", rows) | {"rate_hz": 200}


def _eflesh_force(folder: Path) -> Arrays:
    """A trial is a load cycle. The second run's last two validate, and the third run tests."""
    signals, forces_n = [], []
    for file in sorted(folder.glob("*/states.csv")):
        time_s, *_, grams = np.loadtxt(file, delimiter=",").T
        read = grams != -1
        forces_n += np.split(_N_PER_G * np.interp(time_s, time_s[read], grams[read])[:, None], 10)
        sensor = np.loadtxt(file.with_name("sensor_post_baselines.csv"), delimiter=",")
        signals += np.split(sensor[:, 1:], 10)
    cycle = np.arange(len(signals))
    return {
        "signals": np.array(signals),
        "rate_hz": 9.5,
        "targets": np.array(forces_n),
        "target_names": ["force_n"],
        "split": _part(cycle >= 18, cycle >= 20),
    }


def _hydrogel_eit(folder: Path) -> Arrays:
    """log(pressed / rest), in order of time, up to where a third of the channels jump."""
    from datamodules.matlab import read_mat  # SciPy is slow to import

    stored = read_mat(folder / "random_f_d_8_10k.mat")
    press, response = np.arange(8800), stored["response"]
    signals = np.log(np.abs(response[2 * press + 1] / response[2 * press]))
    most = 8 * np.median(np.abs(signals[:6000]), 0)  # a few readings are glitches
    return {
        "signals": signals.clip(-most, most),
        "positions_mm": (positions_mm := 1000 * stored["positions"][press]),
        "targets": positions_mm,
        "target_names": ["x_mm", "y_mm"],
        "split": _part(press >= 6000, press >= 7000),
    }


_READERS: dict[str, Callable[[Path], Arrays]] = {
    "ev-objects": _ev_objects,
    "braille": _braille,
    "roshambo": _roshambo,
    "myo-readings": _myo_readings,
    "eflesh-force": _eflesh_force,
    PRESSES_SET: _hydrogel_eit,
}


def is_public_set(path: Path) -> bool:
    """Return whether this folder has the name and all the files of one of these sets."""
    return path.name in _READERS and all(
        (path / file).is_file() for file in data_sets()[path.name].files
    )


def read_public_set(folder: Path) -> Arrays:
    with parsing("data set"):
        return _READERS[folder.name](folder)
