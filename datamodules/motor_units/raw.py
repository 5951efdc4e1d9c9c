"""Trials of raw EMG, for a model that finds the motor units itself."""

import dataclasses
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field

from _somatozoo.errors import InputError, concerning
from _somatozoo.limits import ARRAYS, check_size
from _somatozoo.names import FINGERS, normalise_name
from datamodules.arrays import read_arrays
from datamodules.formats import format_of
from datamodules.motor_units import hyser, own
from datamodules.motor_units.emg_simulator import EMG_RATE_HZ, simulate_emg
from datamodules.motor_units.readers import read_file
from datamodules.motor_units.recording import EMG, Contraction, Recording
from datamodules.motor_units.simulator import FORCE_RATE_HZ, HandSimulator
from datamodules.rates import agreed_rate
from datamodules.splits import TEST, TRAIN, read_split
from datamodules.trials import Trials

_NO_SPIKES = np.zeros(0), np.zeros(0, int)
_BYTES_A_SECOND = 4 * 256 * EMG_RATE_HZ  # of the simulated hand


class RawRecording(NamedTuple):
    recording: Recording  # each trial's force, and no spikes
    emgs: list[EMG]
    channel_names: list[str] | None

    def as_trials(self) -> Trials:
        """Return the EMG alone, to predict on."""
        return Trials(
            [each.samples for each in self.emgs],
            np.array([len(each.samples) for each in self.emgs]),
            self.emgs[0].rate_hz,
            channel_names=self.channel_names,
            may_have_losses=True,
        )


class RawHandSimulator(HandSimulator):
    """The EMG of the simulated hand. Each task of each finger is a trial."""

    fingers: Annotated[int, Field(ge=1, le=5)] = 1  # each adds 150 MB of EMG

    def simulate(self) -> RawRecording:  # type: ignore[override]
        return simulate_raw(self)


def simulate_raw(hand: HandSimulator) -> RawRecording:
    tasks = [(finger, trial) for trial in range(hand.trials) for finger in range(hand.fingers)]
    check_size(
        len(tasks) * hand.duration_s * _BYTES_A_SECOND, ARRAYS, "data.simulator: its EMG makes"
    )
    emgs, forces = [], []
    for finger, trial in tasks:
        samples, names = simulate_emg(hand, finger, trial)
        emgs.append(EMG(samples, EMG_RATE_HZ, [name.split("-")[0] for name in names]))
        forces.append(
            hand.task(finger, trial).force_pct_mvc[:, None] * np.eye(hand.fingers)[finger]
        )
    recording = _of_tasks(forces, FORCE_RATE_HZ, list(FINGERS[: hand.fingers]), simulated=True)
    return RawRecording(recording, emgs, [*map(normalise_name, names)])


def _of_tasks(
    forces: list[np.ndarray], rate_hz: float, fingers: list[str], simulated: bool
) -> Recording:
    """As in the paper, each finger's first task is for training and the later ones are the test."""
    split = np.where(np.arange(len(forces)) < len(fingers), TRAIN, TEST)
    return Recording(
        [Contraction(*_NO_SPIKES, force, len(force) / rate_hz) for force in forces],
        [],
        rate_hz,
        fingers,
        split=split if TEST in split else None,
        simulated=simulated,
    )


def read_raw(
    path: Path | Mapping[str, Any], rate_hz: float | None = None, force_path: Path | None = None
) -> RawRecording:
    """Return the EMG of a file, of arrays or of a Hyser session, with any force."""
    with concerning(path) if isinstance(path, Path) else nullcontext():
        if isinstance(path, Path) and hyser.is_session(path):
            return _of_session(hyser.checked_session(path))
        if (arrays := _with_several_trials(path)) is None:
            parts, split = [read_file(path, rate_hz, force_path)], None
        elif force_path:
            raise InputError("EMG of several trials must have its force in the same file")
        else:
            parts = [read_file(each, rate_hz) for each in _each_trial(arrays)]
            split = read_split(arrays["split"], len(parts)) if "split" in arrays else None
        if not (emgs := [each.emg for each in parts if each.emg]):
            raise InputError("there is no EMG here. For the spikes of motor units, use force/adexp")
        if len(parts[0].trials) > 1:
            raise InputError(
                "the force has several trials, so 'emg' must be [trial, time, channel]"
            )
        if len({each.samples.shape[1] for each in emgs}) > 1:
            raise InputError("the trials' EMG differs in its number of channels")
        agreed_rate(emgs[0].rate_hz, rate_hz)
    trials = [Contraction(*_NO_SPIKES, *each.trials[0][2:]) for each in parts]
    bare: dict[str, Any] = {
        "unit_ids": [],
        "unit_groups": [],
        "unit_fingers": [],
        "emg": None,
        "sources": None,
    }
    recording = dataclasses.replace(parts[0], trials=trials, split=split, **bare)
    return RawRecording(recording, emgs, parts[0].emg_names)


def read_emg_trials(
    path: Path, rate_hz: float | None = None, channels: int | None = None
) -> Trials:
    return read_raw(path, rate_hz).as_trials()


def has_several_trials(arrays: Mapping[str, Any]) -> bool:
    emg = arrays.get("emg")
    return np.ndim(emg[0]) == 2 if isinstance(emg, list) and emg else getattr(emg, "ndim", 0) == 3


def _with_several_trials(path: Path | Mapping[str, Any]) -> Mapping[str, Any] | None:
    if isinstance(path, Path):
        path = read_arrays(path, own.NAMES) if format_of(path) in ("npz", "hdf5") else {}
    return path if has_several_trials(path) else None


def _each_trial(arrays: Mapping[str, Any]) -> list[dict[str, Any]]:
    per_trial = [name for name in ("emg", *own.FORCE_NAMES, "lengths") if name in arrays]
    if len({len(arrays[name]) for name in per_trial}) > 1:
        raise InputError(f"{' and '.join(per_trial)} must each have an entry for every trial")
    shared = {
        k: x for k, x in arrays.items() if k != "split" and not k.startswith(("spike", "unit"))
    }
    return [
        shared | {name: arrays[name][trial] for name in per_trial}
        for trial in range(len(arrays["emg"]))
    ]


def _of_session(session: hyser.Session) -> RawRecording:
    emgs, forces, fingers = [], [], session.fingers
    for number, trial in enumerate(session.trials):
        for finger, headers in zip(fingers, session.headers, strict=True):
            record = hyser.read_record(headers[number])
            emgs.append(hyser.as_emg(record))
            columns = [hyser.read_force(session.folder, finger, trial, of).values for of in fingers]
            forces.append(np.stack(columns, 1))
    first, names = session.forces[0][0], [FINGERS[finger] for finger in fingers]
    recording = _of_tasks(forces, first.rate_hz, names, first.simulated)
    return RawRecording(recording, emgs, [*map(normalise_name, sorted(record.names))])
