"""What every family's LightningDataModule shares: finding, splitting and batching trials."""

import copy
import functools
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Sized
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch
from lightning import LightningDataModule
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset, Subset, default_collate

from _somatozoo.errors import InputError
from datamodules.downloads import data_sets
from datamodules.recordings import IN_MEMORY, locate, read_recording
from datamodules.sampling import Passes, Shuffled
from datamodules.settings import SETTINGS, DataSettings
from datamodules.splits import TEST, TRAIN, VALIDATION, complete_split, fold_split

Arrays = Mapping[str, Any]


class TrialDataModule(LightningDataModule, ABC, Dataset):
    """Trials of one family. Indexing gives a trial as a dict of arrays in physical units."""

    family: ClassVar[str]
    simulator: ClassVar[str]
    settings_type: ClassVar[type[DataSettings]]

    def __init__(
        self, path: str | Path | Arrays | None = None, *, seed: int = 0, **settings: Any
    ) -> None:
        """Open a file, a folder, a downloadable set, named arrays or, by default, the simulator.

        `settings` are the keys of a config's `data` section, and `seed` orders the batches.
        """
        super().__init__()
        self.arrays = path if isinstance(path, Mapping) else None
        name = (
            IN_MEMORY
            if isinstance(path, Mapping)
            else self.simulator
            if path is None
            else str(path)
        )
        self.settings = self.settings_type.parse({"path": name, **settings}, "data")
        self.seed, self._passes = seed, Passes()
        self.source = self.locate(name) if self.arrays is None else None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None}  # a spawned worker cannot be sent a Trainer

    @classmethod
    def locate(cls, name: str) -> Path | None:
        """Return the file or folder behind a DATA argument, or None for the simulator."""
        return locate(name, cls.simulator)

    def with_settings(self, seed: int, **changes: Any) -> Self:
        """Return this data with another seed for its batches, and these settings changed."""
        if not changes:
            twin = copy.copy(self)
            twin.seed, twin._passes = seed, Passes()
            return twin
        settings = self.settings.model_dump(exclude_unset=True) | changes
        path = settings.pop("path")
        return type(self)(self.arrays if path == IN_MEMORY else path, seed=seed, **settings)

    def section_for(self, family: str, stored: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return the whole `data` section with which a config of `family` opens this data.

        With `stored`, return that section instead, with defaults for the keys that it lacks.
        """
        kind = SETTINGS.get(family, self.settings_type)
        if stored is None:
            own = self.settings.model_dump()
            stored = {key: own[key] for key in own.keys() & kind.model_fields}
            stored["path"] = self.describe()["name"]
        return kind.parse({"path": self.simulator, **stored}, "data").model_dump(mode="json")

    def match_channels(self, trained: Mapping[str, Any], only_if_same: bool = False) -> None:
        """Bring the channels into the order of a model's training data, which `trained` describes.

        With `only_if_same`, other channels than the model's are left as they are.
        """

    def read_as_trained(self, provenance: Mapping[str, Any]) -> None:
        """If this is a model's training data, give it the fingerprint and split that it had then.

        The first release mended nothing and knew no neighbours, and its test trials must stay.
        """

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, trial: int) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def marks(self) -> np.ndarray | None:
        """The split that the data itself states, if any."""

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the content: the same trials in another file have the same one."""

    @classmethod
    def read_recording(cls, name: str, rate_hz: float | None, channels: int) -> Mapping[str, Any]:
        """Return trials to predict on, labelled or not, for the model's `interpret`."""
        return read_recording(cls.family, name, rate_hz, channels)

    @classmethod
    @abstractmethod
    def convert(cls, names: Sequence[str], out: Path, rate_hz: float | None) -> str:
        """Join these sources in one HDF5 store, and describe the result in a line."""

    @classmethod
    def recognises(cls, path: Path) -> bool:
        """Return whether this file or folder holds this family's data. It refuses nothing."""
        return False

    def groups_of(self, trials: np.ndarray) -> np.ndarray | None:
        """Return the group of each of these trials, if the data has groups."""
        return None

    def context(self) -> dict[str, Any]:
        """Return what a report needs of the data besides its trials."""
        return {}

    def describe(self) -> dict[str, Any]:
        """Return where the data came from, as a checkpoint keeps it."""
        name = self.settings.path
        data_set = data_sets().get(name)
        named = self.source is None or data_set is not None
        return {
            "name": name if named else str(Path(name).expanduser().resolve()),
            "simulated": name == self.simulator,
            "credit": data_set.credit if data_set else "",
            "licence": data_set.licence if data_set else "",
            "fingerprint": self.fingerprint,
        }

    @functools.cached_property
    def split(self) -> np.ndarray:
        """0 (train), 1 (validation) or 2 (test) for each trial; 3 for one that is not used."""
        return self._plain_split()

    def _plain_split(self) -> np.ndarray:
        settings, marks = self.settings, self.marks
        if settings.fold is not None:
            marks = fold_split(len(self), settings.fold, settings.folds, settings.split_seed)
        fractions = settings.validation_fraction, settings.test_fraction
        return complete_split(marks, len(self), *fractions, settings.split_seed)

    @property
    def split_digest(self) -> str:
        """A digest of which trials are for training, validation and testing."""
        return hashlib.sha256(self.split.astype(np.int8).tobytes()).hexdigest()[:16]

    def loader(self, trials: Sequence[int] | np.ndarray, shuffle: bool = False) -> DataLoader:
        """Return batches of these trials. A shuffled order is a new one in each epoch."""
        subset = Subset(self, [int(trial) for trial in trials])
        sampler = self.shuffled(subset) if shuffle else None
        options = self.settings.model_dump(include={"batch_size", "num_workers"})
        return DataLoader(subset, sampler=sampler, collate_fn=_padded_batch, **options)

    def shuffled(self, trials: Sized, divided: bool = True) -> Shuffled:
        """Return a sampler for training. Unless `divided`, every process gets all the trials."""
        sampler = Shuffled(trials, self.seed, self._passes, divided)
        # A resumed Lightning run starts its loader before it tells the sampler the epoch.
        if self.trainer is not None and self.trainer.state.status == "running":
            sampler.set_epoch(self.trainer.fit_loop.epoch_progress.current.ready)
        return sampler

    def _part(self, part: int, purpose: str) -> np.ndarray:
        trials = np.flatnonzero(self.split == part)
        if not len(trials):
            raise InputError(
                f"{self.settings.path}: of {len(self)} trials, none is left for {purpose}"
                + self._why_none_is_left()
            )
        return trials

    def _why_none_is_left(self) -> str:
        return ""

    def train_dataloader(self) -> DataLoader:
        return self.loader(self._part(TRAIN, "training"), shuffle=True)

    def first_epoch(self) -> DataLoader:
        """Return the training batches in an order that is the same in every pass."""
        if isinstance(sampler := (loader := self.train_dataloader()).sampler, Shuffled):
            sampler.set_epoch(0)
        return loader

    def val_dataloader(self) -> DataLoader:
        return self.loader(self._part(VALIDATION, "validation"))

    def test_dataloader(self) -> DataLoader:
        return self.loader(self._part(TEST, "testing"))

    def predict_dataloader(self) -> DataLoader:
        """Return all trials, in their order."""
        return self.loader(range(len(self)))

    def evaluation_dataloader(self, trained_on: str) -> DataLoader:
        """Return the test trials; or all trials, if none is marked so and the model has seen none.

        `trained_on` is the fingerprint of the model's training data.
        """
        marked = self.settings.fold is not None or (self.marks is not None and TEST in self.marks)
        if marked or trained_on == self.fingerprint:
            return self.test_dataloader()
        return self.loader(range(len(self)))


def _padded_batch(trials: list[dict[str, Any]]) -> dict[str, Any]:
    """Stack trials. What runs over time is padded with zeros to the longest."""
    over_time = [name for name in ("signals", "targets") if np.ndim(trials[0].get(name, 0)) == 2]
    rest = default_collate(
        [{k: v for k, v in each.items() if k not in over_time} for each in trials]
    )
    return {
        name: pad_sequence([torch.as_tensor(each[name]) for each in trials], batch_first=True)
        for name in over_time
    } | rest
