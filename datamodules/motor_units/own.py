"""A user's own named arrays, which are also the layout of the HDF5 store.

- `spike_times_s`, `spike_units`: [spike]. Units are numbers or names, and keep them.
- `force_pct_mvc`: [time] or [time, finger], at `force_rate_hz`.
- `emg`: [time, channel] at `emg_rate_hz`, in place of spikes. `force/live` also takes [trial, time,
  channel].
- `unit_groups`: [unit], `flexor` or `extensor`. Without it, every unit reaches both populations.
- `unit_ids`: [unit], all units, with the silent ones.
- `fingers`, `unit_fingers`: the fingers' names, and the finger that each unit serves.
- `spike_trials` [spike], `lengths` and `split` [trial]: for several trials, whose force is [trial,
  time, finger].
"""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.channels import channel_names
from datamodules.motor_units.recording import EMG, EXTENSOR, FLEXOR, Contraction, Recording
from datamodules.rates import agreed_rate
from datamodules.splits import read_split
from datamodules.values import numeric, scalar, texts

log = logging.getLogger(__name__)

FORCE_NAMES = ("force_pct_mvc", "force")
NAMES = (
    *FORCE_NAMES,
    *("spike_times_s", "spike_units", "spike_trials", "force_rate_hz", "lengths", "split"),
    *("unit_ids", "unit_groups", "unit_fingers", "fingers", "emg", "emg_rate_hz", "rate_hz"),
    "channel_names",
)
_LONGEST_USUAL_INTERVAL_S = 5.0
_LATEST_FIRST_SPIKE_S, _LATEST_SPIKE_S = 3600.0, 7 * 24 * 3600.0
_MOST_TRIALS = 100_000


def from_arrays(arrays: Mapping[str, Any], rate_hz: float | None) -> Recording:
    """`rate_hz` is the user's: that of the EMG if there is one, or else of the force."""

    def number_in(*names: str) -> float | None:
        return next((scalar(name, arrays[name]) for name in names if name in arrays), None)

    if "spike_samples" in arrays:  # from a table of counts
        if not (counts_hz := agreed_rate(number_in("emg_rate_hz", "rate_hz"), rate_hz)):
            raise InputError("the spike counts' rate is missing; give --rate-hz or --data.rate_hz")
        arrays = {**arrays, "spike_times_s": arrays["spike_samples"] / counts_hz}
    if ("spike_times_s" in arrays) != ("spike_units" in arrays):
        raise InputError("'spike_times_s' and 'spike_units' go together, and one is missing")
    times_s = numeric("spike_times_s", arrays.get("spike_times_s", ())).ravel()
    labels = texts(arrays.get("spike_units", ()))
    numbers = numeric("spike_trials", arrays.get("spike_trials", np.zeros(len(times_s)))).ravel()
    for name, length in (("spike_units", len(labels)), ("spike_trials", len(numbers))):
        if length != len(times_s):
            raise InputError(f"'{name}' has {length} entries for {len(times_s)} spike times")
    if not (np.isfinite(numbers) & (numbers >= 0) & (numbers == numbers.round())).all():
        raise InputError("the spikes' trials must be whole numbers, counted from 0")
    ids, groups = _units(labels, arrays)
    column = {unit: index for index, unit in enumerate(ids)}
    units = np.array([column[label] for label in labels], int)
    _check_seconds(times_s, units)

    emg = None
    if "emg" in arrays:
        emg = as_emg(arrays["emg"], agreed_rate(number_in("emg_rate_hz", "rate_hz"), rate_hz))
    force_rate_hz = agreed_rate(number_in("force_rate_hz", "rate_hz"), None if emg else rate_hz)
    # A last trial without spikes shows only in the count that a store keeps.
    count = max(numbers.max(initial=0) + 1, number_in("trial_count") or 0)
    if count > _MOST_TRIALS:
        raise InputError(f"there is a trial {count - 1:.0f}; number the trials 0, 1, 2, ...")
    forces = _forces(arrays, int(count))
    if emg and not force_rate_hz and forces[0] is not None and len(forces[0]) == len(emg.samples):
        force_rate_hz = emg.rate_hz
    trials = []
    for number, force in enumerate(forces):
        duration_s = len(force) / force_rate_hz if force is not None and force_rate_hz else None
        own = numbers == number
        trials.append(Contraction(times_s[own], units[own], force, duration_s))
    return Recording(
        trials,
        ids,
        force_rate_hz,
        texts(arrays.get("fingers", ())),
        groups,
        _per_unit("unit_fingers", texts(arrays.get("unit_fingers", ())), ids, units),
        lists_all_units=bool(arrays.get("lists_all_units", "unit_ids" in arrays)),
        unit_set="".join(texts(arrays.get("unit_set", ""))),
        split=read_split(arrays["split"], len(trials)) if "split" in arrays else None,
        simulated=bool(arrays.get("simulated", False)),
        emg=emg,
        emg_names=channel_names(arrays.get("channel_names"), emg.samples.shape[1]) if emg else None,
    )


def as_emg(values: Any, rate_hz: float | None) -> EMG:
    if isinstance(values, EMG):
        agreed_rate(values.rate_hz, rate_hz)
        return values
    samples = np.asarray(values)
    if samples.ndim != 2 or samples.dtype.kind not in "fiu":
        raise InputError(f"EMG must be numbers [time, channel], not {list(samples.shape)}")
    if rate_hz is None:
        raise InputError("the EMG's sampling rate is missing; give --rate-hz or --data.rate_hz")
    return EMG(samples.T if samples.shape[1] > len(samples) else samples, rate_hz)


def _check_seconds(times_s: np.ndarray, units: np.ndarray) -> None:
    order = np.lexsort((times_s, units))
    intervals_s = np.diff(times_s[order])[np.diff(units[order]) == 0]
    if len(intervals_s) >= 20 and np.median(intervals_s) > _LONGEST_USUAL_INTERVAL_S:
        raise InputError(
            f"a unit's spikes are usually {np.median(intervals_s):g} s apart, which is no motor "
            "unit. Are the times in milliseconds or samples? They must be in seconds"
        )
    if len(times_s) and times_s.min() > _LATEST_FIRST_SPIKE_S:
        raise InputError(
            f"the first spike is at {times_s.min():g} s; times count from the first sample"
        )
    if len(times_s) and _LATEST_SPIKE_S < times_s.max() < np.inf:
        raise InputError(f"the last spike is at {times_s.max():g} s, and the limit is a week")


def _units(labels: list[str], arrays: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    """Every unit's id, the silent ones included as far as the file shows them, and group."""
    seen, groups = set(labels), [_group(word) for word in texts(arrays.get("unit_groups", ()))]
    if "nan" in seen or "" in seen:
        raise InputError("a spike's unit is empty or NaN")
    if "unit_ids" in arrays:
        ids = texts(arrays["unit_ids"])
        if len(set(ids)) < len(ids) or not seen <= set(ids):
            raise InputError("'unit_ids' must list each unit of 'spike_units' once")
    elif seen and all(label.isdecimal() and label == str(int(label)) for label in seen):
        ids = [str(n) for n in _counted(sorted(map(int, seen)), len(groups), len(labels))]
    else:
        if odd := [x for x in seen if x.lstrip("-").replace(".", "", 1).isdecimal() and "." in x]:
            raise InputError(f"{min(odd)} is not a unit's number; are units and times exchanged?")
        ids = sorted(seen, key=lambda label: (len(label), label))  # mu2 before mu10
    column = {unit: index for index, unit in enumerate(ids)}
    return ids, _per_unit("unit_groups", groups, ids, [column[label] for label in labels])


def _counted(seen: list[int], groups: int, spikes: int) -> Sequence[int]:
    """A gap in units that count from 0 or 1 is a silent unit."""
    if groups == len(seen):
        return seen
    if groups and groups != spikes and seen[-1] <= groups:
        first = int(seen[-1] == groups)
        if seen[0] and not first:
            log.warning("units are taken to count from 0, with unit 0 silent; 'unit_ids' can say")
        return range(first, first + groups) if seen[0] >= first else seen
    is_a_count = seen[0] <= 1 and seen[-1] < 2 * len(seen) + 8
    return range(seen[0], seen[-1] + 1) if is_a_count else seen


def _group(word: str) -> str:
    word = word.lower()
    if word.startswith("flex") or word == "0":
        return FLEXOR
    if word.startswith("ext") or word == "1":
        return EXTENSOR
    if word:
        raise InputError(f"a unit's group must be flexor or extensor, not '{word}'")
    return ""


def _per_unit(name: str, values: list[str], ids: list[str], units: Any) -> list[str]:
    """From a value for each unit, or for each spike."""
    if len(values) in (0, len(ids)):
        return values
    if len(values) != len(units):
        raise InputError(f"'{name}' has {len(values)} entries for {len(ids)} units")
    found: dict[int, str] = {}
    for unit, value in zip(units, values, strict=True):
        if found.setdefault(unit, value) != value:
            raise InputError(f"unit {ids[unit]} is both '{found[unit]}' and '{value}'")
    return [found.get(unit, "") for unit in range(len(ids))]


def _forces(arrays: Mapping[str, Any], trials: int) -> list[np.ndarray | None]:
    """Each trial's force, [time, finger]."""
    name = next((name for name in FORCE_NAMES if name in arrays), None)
    if name is None:
        return [None] * trials
    force = numeric(name, arrays[name])
    if not 1 <= force.ndim <= 3 or force.size < 2:
        raise InputError(f"'{name}' must be [time] or [time, finger], not {list(force.shape)}")
    if force.ndim == 2 and trials > 1:
        force = force[..., None]
    elif force.ndim < 3:
        force = force.reshape(len(force), -1)
        force = (force.T if force.shape[1] > len(force) else force)[None]
    if trials > len(force) or force.shape[2] > force.shape[1]:
        raise InputError(
            f"the spikes are of trials 0 to {trials - 1}, so '{name}' must be "
            f"[{trials}, time, finger]; it is {list(np.shape(arrays[name]))}"
        )
    if len(force) > 1 and "spike_times_s" in arrays and "spike_trials" not in arrays:
        raise InputError(f"'{name}' has {len(force)} trials, so 'spike_trials' is needed")
    lengths = numeric("lengths", arrays.get("lengths", [force.shape[1]] * len(force))).ravel()
    if len(lengths) != len(force) or not ((lengths >= 2) & (lengths <= force.shape[1])).all():
        raise InputError(
            f"'lengths' must give each of {len(force)} trials 2 to {force.shape[1]} samples"
        )
    return [each[: int(length)] for each, length in zip(force, lengths, strict=True)]


def as_arrays(recording: Recording) -> dict[str, Any]:
    """What `from_arrays` reads back as the same recording, without any EMG."""
    trials = recording.trials
    kept = ("unit_ids", "unit_groups", "unit_fingers", "lists_all_units", "unit_set", "simulated")
    arrays = {name: getattr(recording, name) for name in (*kept, "split", "force_rate_hz")}
    arrays = {name: values for name, values in arrays.items() if values is not None}
    arrays |= {
        "spike_times_s": np.concatenate([trial.spike_times_s for trial in trials]),
        "spike_units": np.array(recording.unit_ids, str)[
            np.concatenate([t.spike_units for t in trials])
        ],
        "trial_count": len(trials),
        "spike_trials": np.repeat(range(len(trials)), [len(t.spike_units) for t in trials]),
    }
    if forces := [trial.force for trial in trials if trial.force is not None]:
        lengths = [len(force) for force in forces]
        padded = [np.pad(force, ((0, max(lengths) - len(force)), (0, 0))) for force in forces]
        arrays |= {"force": np.stack(padded), "lengths": lengths, "fingers": recording.fingers}
    return arrays
