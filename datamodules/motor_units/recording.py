"""Contractions of one set of motor units, as every reader returns them."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from _somatozoo.errors import InputError
from _somatozoo.events import Events
from datamodules.trials import Trials, binned

FLEXOR, EXTENSOR = "flexor", "extensor"
_TAIL_S = 1.0  # decoded after the last spike of a file that states no duration


class Contraction(NamedTuple):
    """One trial. Time counts from the first sample of its force and EMG."""

    spike_times_s: np.ndarray
    spike_units: np.ndarray  # positions in the recording's `unit_ids`
    force: np.ndarray | None = None  # [time, finger], in the file's own unit
    duration_s: float | None = None  # None: a list of spikes does not say


class EMG(NamedTuple):
    samples: np.ndarray  # [time, channel]
    rate_hz: float
    grids: Sequence[str] = ()  # each channel's grid; none means that there is one
    rejected: Sequence[int] = ()  # the channels that the file itself marks as bad

    def with_channels(self, order: Sequence[int]) -> "EMG":
        grids = [self.grids[k] for k in order] if len(self.grids) else ()
        rejected = [place for place, k in enumerate(order) if k in self.rejected]
        return EMG(self.samples[:, list(order)], self.rate_hz, grids, rejected)


@dataclass
class Recording:
    trials: list[Contraction]
    unit_ids: list[str]
    force_rate_hz: float | None = None
    # These three are filled in where a file states none: numbers, or "" for a unit that serves all.
    fingers: list[str] = field(default_factory=list)
    unit_groups: list[str] = field(default_factory=list)
    unit_fingers: list[str] = field(default_factory=list)
    lists_all_units: bool = True  # False where a silent unit would leave no trace
    unit_set: str = ""  # names the filters or the simulated hand that the units come from
    split: np.ndarray | None = None
    simulated: bool = False
    emg: EMG | None = None  # of a recording with one trial
    emg_names: list[str] | None = None  # its channels', where the file names them
    sources: np.ndarray | None = None  # [time, unit] at the force's rate, where a file stores them
    why_no_force: str = ""  # if the file has something in its place
    # If we found the units: their `Filters` by the name of a file, and a digest of the EMG.
    filters: dict[str, Any] = field(default_factory=dict)
    emg_digest: str = ""

    def __post_init__(self) -> None:
        force = self.trials[0].force
        columns = 0 if force is None else force.shape[1]
        self.fingers = self.fingers or [str(column) for column in range(columns)]
        self.unit_groups = self.unit_groups or [""] * len(self.unit_ids)
        self.unit_fingers = self.unit_fingers or [""] * len(self.unit_ids)
        if force is not None and len(set(self.fingers)) != columns:
            raise InputError(f"the force has {columns} columns, which need as many finger names")
        if force is not None and (strangers := set(self.unit_fingers) - {"", *self.fingers}):
            raise InputError(
                f"a unit belongs to the finger '{min(strangers)}', "
                f"but the force is of {', '.join(self.fingers)}"
            )
        self.trials = [_in_order(trial) for trial in self.trials]

    @property
    def has_force(self) -> bool:
        return self.trials[0].force is not None

    def events(self, trial: Contraction) -> Events:
        """Return a trial's spikes, with a duration that covers them."""
        last_s = float(trial.spike_times_s.max(initial=0))
        duration_s = trial.duration_s if last_s < (trial.duration_s or 0) else last_s + _TAIL_S
        return Events(trial.spike_times_s, trial.spike_units, len(self.unit_ids), duration_s)

    def as_trials(self) -> Trials:
        """Return the spikes alone, to predict on."""
        return replace(
            binned([self.events(each) for each in self.trials], None), layout=self.layout()
        )

    def layout(self) -> dict[str, Any]:
        """The units and fingers as plain values, which a model keeps to know them again."""
        names = ("unit_ids", "unit_groups", "unit_fingers", "fingers", "unit_set")
        return {name: getattr(self, name) for name in names} | {
            "lists_all_units": self.lists_all_units,
            "spikes_digest": self.digest(with_force=False),
        }

    def digest(self, with_force: bool = True) -> str:
        ids = np.array(self.unit_ids)
        parts: list[Any] = []
        for trial in self.trials:
            parts += [np.round(trial.spike_times_s * 1e6), " ".join(ids[trial.spike_units])]
            if with_force and trial.force is not None:
                parts += [trial.force.astype(np.float32), float(self.force_rate_hz or 0)]
        return digest_of(parts)


def digest_of(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(np.ascontiguousarray(part).tobytes() if is_array else repr(part).encode())
    return digest.hexdigest()[:16]


def _in_order(trial: Contraction) -> Contraction:
    times_s, units = np.asarray(trial.spike_times_s, float), np.asarray(trial.spike_units, np.int64)
    if not np.isfinite(times_s).all():
        raise InputError("a spike time is NaN or infinite")
    if (times_s < 0).any():
        raise InputError(
            f"there is a spike at {times_s.min():g} s; times count from the first sample"
        )
    order = np.lexsort((units, times_s))
    return trial._replace(spike_times_s=times_s[order], spike_units=units[order])


def flatten(trains_s: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """From each unit's spike times to (times, units)."""
    units = np.repeat(np.arange(len(trains_s)), [len(train) for train in trains_s])
    return np.concatenate([np.zeros(0), *trains_s]), units


def numbered(units: int) -> list[str]:
    return [str(unit) for unit in range(units)]
