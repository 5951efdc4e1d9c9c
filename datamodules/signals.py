"""The datamodule over `Trials`, for signals or events [time, channel] with any kind of label."""

import contextlib
import dataclasses
import functools
import logging
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from _somatozoo.errors import InputError, concerning
from datamodules.base import Arrays, TrialDataModule
from datamodules.channels import order_by_name, order_for_model
from datamodules.dead_channels import warn_of_dead_channels
from datamodules.formats import format_of
from datamodules.joining import join
from datamodules.neighbours import find_neighbours
from datamodules.recordings import read_trials
from datamodules.settings import SignalSettings
from datamodules.splits import TEST, grouped_split, stratified_split, without_overlaps
from datamodules.store import write_store
from datamodules.tables.cells import cell_value
from datamodules.trial_arrays import Form, trials_from
from datamodules.trials import Trials

log = logging.getLogger(__name__)

_MOST_KEPT_BYTES = 100_000_000  # a smaller set is read or simulated once, and not in every epoch


class SignalDataModule(TrialDataModule):
    """A trial holds:

    signals         [time, channel], in the sensor's own unit, or counts of events
    length          the samples before any padding
    rate_hz         0 for a snapshot, which has one sample
    offset_removed  whether its first sample was subtracted from the signals
    trial           its number in the data

    and, where they are known, its `label`, its `targets` and the data's other facts.
    """

    form: ClassVar[Form]
    settings: SignalSettings

    def __init__(
        self, path: str | Path | Arrays | None = None, *, seed: int = 0, **settings: Any
    ) -> None:
        super().__init__(path, seed=seed, **settings)
        own = self.settings
        trials = (
            self._open()
            if self.arrays is None
            else trials_from(self.arrays, self.form, own.rate_hz)
        )
        self.remove_offset = (
            trials.remove_offset if own.remove_offset is None else own.remove_offset
        )
        with concerning(self.source or own.path):
            self._check(trials)
            trials.require_rate("--data.rate_hz" if self.arrays is None else "rate_hz=")
            if self.remove_offset and trials.are_snapshots:
                raise InputError("--data.remove_offset needs trials over time, not snapshots")
            self._take(trials)
        if not trials.events and own.path != self.simulator:
            warn_of_dead_channels(trials)
        if trials.groups is not None and not own.use_groups:
            log.warning(
                "the data's groups may straddle the split; prevent it with --data.use_groups true"
            )
        if 1 < (samples := int(trials.lengths.max())) < trials.channels and not trials.events:
            log.warning(
                "%s: read as %d channels of only %d samples. Are time and channel swapped? "
                "Signals must be [trial, time, channel]",
                *(own.path, trials.channels, samples),
            )

    @abstractmethod
    def _open(self) -> Trials:
        """Read `source`, or simulate if there is none."""

    def _check(self, trials: Trials) -> None:
        """Refuse trials that this family cannot learn from."""

    def _take(self, trials: Trials) -> None:
        self.trials, self.channel_names = trials, trials.channel_names
        self._fingerprint = trials.survey()
        self._stays_on_disk = self.source is not None and format_of(self.source) == "hdf5"
        self._kept: dict[int, dict[str, Any]] = {}

    def __len__(self) -> int:
        return len(self.trials)

    def __getitem__(self, trial: int) -> dict[str, Any]:
        item = self._kept.get(trial) or self._item(trial)
        if len(self) * item["signals"].nbytes <= _MOST_KEPT_BYTES and not self._stays_on_disk:
            self._kept[trial] = item
        return {name: x.copy() if isinstance(x, np.ndarray) else x for name, x in item.items()}

    def _item(self, trial: int) -> dict[str, Any]:
        trials, signals = self.trials, self._signals(trial)
        item: dict[str, Any] = {
            "signals": signals.astype(np.float32),
            "length": len(signals),
            "rate_hz": trials.rate_hz or 0.0,
            "offset_removed": self.remove_offset,
            "trial": trial,
        }
        item |= {"events": True} if trials.events else {}
        item |= {"label": trials.labels[trial]} if trials.labels else {}
        if trials.targets is not None:
            item["targets"] = trials.trial(trial, "targets")
            item |= {"target_names": trials.target_names, "target_axis": trials.target_axis}
        return item | {name: values[trial] for name, values in trials.facts.items()}

    def _signals(self, trial: int) -> np.ndarray:
        signals = self.trials.trial(trial)
        return signals - signals[0].astype(float) if self.remove_offset else signals

    @property
    def marks(self) -> np.ndarray | None:
        return self.trials.split

    @property
    def fingerprint(self) -> str:
        return self._fingerprint

    @property
    def labels(self) -> np.ndarray:
        """Each trial's label, which is empty if it has none."""
        return np.array(self.trials.labels or [""] * len(self))

    @functools.cached_property
    def split(self) -> np.ndarray:
        trials, own = self.trials, self.settings
        # Groups, marks and numbered trials are the user's own word on what belongs together.
        stated = trials.groups is not None or (
            trials.are_snapshots and trials.layout.get("numbered")
        )
        marked = own.fold is None and self.marks is not None and TEST in self.marks
        if stated or marked or own.path == self.simulator or not (found := find_neighbours(trials)):
            return self._drawn_split(trials.groups if own.use_groups else None)
        split = without_overlaps(self._drawn_split(found.groups), found.overlaps)
        log.warning(
            "%s: the trials are %s, so they are split in %d whole groups%s. A column 'trial' or "
            "an array 'groups' can say what belongs together",
            *(own.path, found.finding, len(set(found.groups.tolist()))),
            f", less {(split > TEST).sum()} at their borders" * bool((split > TEST).any()),
        )
        return split

    def _drawn_split(self, groups: np.ndarray | None) -> np.ndarray:
        own = self.settings
        folds = None if own.fold is None else (own.fold, own.folds)
        drawing = self.labels, (own.test_fraction, own.validation_fraction), folds, own.split_seed
        if groups is not None:
            return grouped_split(self.marks, groups, *drawing)
        return stratified_split(self.marks, *drawing) if self.trials.labels else self._plain_split()

    def read_as_trained(self, provenance: Mapping[str, Any]) -> None:
        fingerprint, trials = provenance.get("data", {}).get("fingerprint"), self.trials
        if fingerprint != self.fingerprint and trials.unrepaired:
            with contextlib.suppress(InputError):  # then the first release refused it
                self._fingerprint = (
                    fingerprint if trials.unrepaired.survey() == fingerprint else self._fingerprint
                )
        if fingerprint != self.fingerprint or provenance.get("split") in (None, self.split_digest):
            return
        today = self.split
        for labels in (trials.labels, trials.labels and [*map(_as_first_read, trials.labels)]):
            self.trials = dataclasses.replace(trials, labels=labels)
            self.split = self._drawn_split(trials.groups if self.settings.use_groups else None)
            if self.split_digest == provenance["split"]:
                log.warning("the model is older than that way of reading, and keeps its own split")
                self._kept = {}
                return
        self.trials, self.split = trials, today

    def _why_none_is_left(self) -> str:
        if self.trials.groups is None or not self.settings.use_groups:
            return ""
        return (
            f", because each of the {len(set(self.trials.groups))} groups stays whole and every "
            "class must train. Mark the parts in 'split', or set data.use_groups to false"
        )

    def groups_of(self, trials: np.ndarray) -> np.ndarray | None:
        return None if self.trials.groups is None else self.trials.groups[trials]

    def context(self) -> dict[str, Any]:
        return {"sensor_positions_mm": self.trials.sensor_positions_mm}

    def describe(self) -> dict[str, Any]:
        """The channels' names go into the checkpoint, so that later files can be matched."""
        events = {"events": self.trials.channels} if self.trials.events else {}
        return super().describe() | {"channel_names": self.channel_names} | events

    def match_channels(self, trained: Mapping[str, Any], only_if_same: bool = False) -> None:
        ours, theirs = self.channel_names or [], trained.get("channel_names") or []
        if only_if_same and not (len(ours) == len(theirs) and order_by_name(ours, theirs)):
            return
        with concerning(self.settings.path):
            order = order_for_model(self.channel_names, trained)
        if (
            matched := self.trials.with_channels(order).widened(trained.get("events", 0))
        ) is not self.trials:
            self._take(matched)
        # A deployment describes its data anew, and must not lose the model's names by that.
        self.channel_names = trained.get("channel_names")

    @classmethod
    def convert(cls, names: Sequence[str], out: Path, rate_hz: float | None) -> str:
        parts = [read_trials(cls.family, name, rate_hz) for name in names]
        for number, name in enumerate(names):
            with concerning(name):
                parts[number] = cls._for_a_store(parts[number])
        trials = join(parts, names)
        write_store(out, cls.family, trials.as_arrays())
        form = "snapshots" if trials.are_snapshots else f"trials at {trials.rate_hz:g} Hz"
        classes = f", {len(set(trials.labels))} classes" if trials.labels else ""
        return f"{len(trials)} {form}, {trials.channels} channels{classes}"

    @classmethod
    def _for_a_store(cls, trials: Trials) -> Trials:
        trials.require_rate("--rate-hz")
        return trials


def _as_first_read(label: str) -> str:
    """The first release took a table's label 007 for the number 7."""
    return label if (number := cell_value(label)) is None else f"{number:.15g}"
