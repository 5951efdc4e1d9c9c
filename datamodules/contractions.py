"""What the datamodules with force share: they are split in time as well as by trial."""

import dataclasses
import functools
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from torch.utils.data import DataLoader

from _somatozoo.errors import InputError, concerning
from datamodules.base import Arrays, TrialDataModule
from datamodules.motor_units.force import aligned, cropped, in_pct_mvc, with_sound_force
from datamodules.motor_units.hyser_download import CREDIT, LICENCE
from datamodules.motor_units.recording import Recording
from datamodules.recordings import HYSER
from datamodules.settings import DataSettings, ForceDataSettings
from datamodules.splits import TEST, TRAIN, VALIDATION, complete_split, fold_split

log = logging.getLogger(__name__)

_UPDATES_PER_EPOCH = 20  # at least: a single recording is drawn from again and again
_VALIDATION_BLOCK_S = 0.25
_SHORTEST_PART_S = 1.0


class ContractionDataModule(TrialDataModule):
    """Trials with force. A batch is one trial, with no batch axis:

    spike_times_s  [spike], sorted
    spike_units    [spike], positions in the layout's `unit_ids`
    force_pct_mvc  [time, finger]; flexion is positive
    force_rate_hz
    duration_s
    scored         [time]: whether the sample belongs to this part of the split
    layout         of motor units: their ids, groups and fingers, and the fingers' names
    windows        how many windows of the trial make one update
    trial          its number in the file

    Training and validation batches end where the test part begins. Test batches start at the
    beginning, so that a decoder has its history.
    """

    simulator = "hand_sim"
    settings_type: ClassVar[type[DataSettings]] = ForceDataSettings
    settings: ForceDataSettings
    recording: Recording  # with the force in %MVC

    def __init__(
        self, path: str | Path | Arrays | None = None, *, seed: int = 0, **settings: Any
    ) -> None:
        super().__init__(path, seed=seed, **settings)
        if self.settings.force_path:  # as it will be found from any folder
            absolute = str(Path(self.settings.force_path).expanduser().resolve())
            self.settings = self.settings.model_copy(update={"force_path": absolute})

    @property
    def force_file(self) -> Path | None:
        return self.locate(self.settings.force_path) if self.settings.force_path else None

    def _labelled(self, recording: Recording) -> Recording:
        settings, rate_hz = self.settings, recording.force_rate_hz
        if not recording.has_force:
            raise InputError(
                f"{recording.why_no_force}; "
                * bool(recording.why_no_force)
                + "training and evaluating need the force too; name its file with "
                "--data.force_path. `somatozoo predict` needs none"
            )
        if rate_hz is None:
            raise InputError("the force's sampling rate is missing; give it with --data.rate_hz")
        trials = [cropped(trial, rate_hz, settings.until_s) for trial in recording.trials]
        places = [settings.path + f", trial {k}" * (len(trials) > 1) for k in range(len(trials))]
        for number, (trial, where) in enumerate(zip(trials, places, strict=True)):
            with concerning(where):
                trials[number] = with_sound_force(trial, rate_hz, where)
        trials = in_pct_mvc(trials, settings.force_offset, settings.force_mvc)
        for number, (trial, where) in enumerate(zip(trials, places, strict=True)):
            with concerning(where):
                trials[number] = aligned(trial, rate_hz, where)
        return dataclasses.replace(recording, trials=trials)

    def __len__(self) -> int:
        return len(self.recording.trials)

    def __getitem__(self, trial: int) -> dict[str, Any]:
        return self._batch(trial, 0.0, None)

    @property
    def marks(self) -> np.ndarray | None:
        return self.recording.split

    def describe(self) -> dict[str, Any]:
        hyser = {"name": HYSER, "credit": CREDIT, "licence": LICENCE}
        described = super().describe() | (hyser if self.settings.path == HYSER else {})
        return described | {"simulated": self.recording.simulated}

    @functools.cached_property
    def test_from_s(self) -> float | None:
        """The time that divides each trial, unless whole trials are held out."""
        settings = self.settings
        if settings.test_from_s is None and len(self) > 1:
            return None
        if settings.fold is not None:
            raise InputError(f"{settings.path}: folds need several trials; use --data.test_from_s")
        duration_s = min(trial.duration_s or 0 for trial in self.recording.trials)
        test_from_s = settings.test_from_s or round(duration_s * (1 - settings.test_fraction), 2)
        if not _SHORTEST_PART_S <= test_from_s <= duration_s - _SHORTEST_PART_S:
            raise InputError(
                f"{settings.path}: a split at {test_from_s:g} s of {duration_s:g} s leaves less "
                f"than {_SHORTEST_PART_S:g} s for training or testing; set --data.test_from_s"
            )
        if settings.test_from_s is None:
            log.info("testing from %g s on; --data.test_from_s sets another time", test_from_s)
        return test_from_s

    @functools.cached_property
    def split(self) -> np.ndarray:
        """Each trial's part. Unless marked, validation is on blocks of the training trials."""
        settings, marks = self.settings, self.marks
        if self.test_from_s:
            return np.full(len(self), TRAIN)
        if settings.fold is not None:
            marks = fold_split(len(self), settings.fold, settings.folds, settings.split_seed)
        fractions = settings.validation_fraction, settings.test_fraction
        split = complete_split(marks, len(self), *fractions, settings.split_seed)
        marked = marks is not None and VALIDATION in marks
        return split if marked else np.where(split == VALIDATION, TRAIN, split)

    def _batch(self, number: int, from_s: float, until_s: float | None) -> dict[str, Any]:
        rate_hz = self.recording.force_rate_hz or 0.0
        trial = cropped(self.recording.trials[number], rate_hz, until_s)
        assert trial.force is not None
        return {
            "spike_times_s": trial.spike_times_s,
            "spike_units": trial.spike_units,
            "duration_s": self.recording.events(trial).duration_s,
            "trial": int(number),
            "force_pct_mvc": trial.force.astype(np.float32),
            "force_rate_hz": rate_hz,
            "scored": np.arange(len(trial.force)) >= from_s * rate_hz - 1e-6,
            "windows": self.settings.batch_size,
        }

    def _before_the_test(self, part: int) -> list[dict[str, Any]]:
        if VALIDATION in self.split:
            return [self[n] for n in self._part(part, "training").tolist()]
        batches = [self._batch(n, 0.0, self.test_from_s) for n in self._part(TRAIN, "training")]
        # Short blocks at even intervals, so that both parts see every level of force.
        fraction = self.settings.validation_fraction
        for batch in batches:
            samples = len(batch["scored"])
            blocks = max(round(fraction * batch["duration_s"] / _VALIDATION_BLOCK_S), 1)
            phase = (np.arange(samples) + 0.5) * blocks / samples % 1
            batch["scored"] = (np.abs(phase - 0.5) <= fraction / 2) == (part == VALIDATION)
        return batches

    def _loader(self, batches: Any, shuffle: bool = False) -> DataLoader:
        sampler = self.shuffled(batches, divided=False) if shuffle else None
        return DataLoader(batches, batch_size=None, sampler=sampler)

    def loader(self, trials: Sequence[int] | np.ndarray, shuffle: bool = False) -> DataLoader:
        """These trials, whole."""
        return self._loader([self[int(trial)] for trial in trials], shuffle)

    def train_dataloader(self) -> DataLoader:
        batches = self._before_the_test(TRAIN)
        return self._loader(batches * math.ceil(_UPDATES_PER_EPOCH / len(batches)), shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self._loader(self._before_the_test(VALIDATION))

    def test_dataloader(self) -> DataLoader:
        if self.test_from_s is None:
            return self.loader(self._part(TEST, "testing"))
        return self._loader([self._batch(n, self.test_from_s, None) for n in range(len(self))])

    def evaluation_dataloader(self, trained_on: str) -> DataLoader:
        if self.settings.test_from_s:
            return self.test_dataloader()
        if len(self) == 1 and trained_on != self.fingerprint:
            return self.loader([0])
        return super().evaluation_dataloader(trained_on)
