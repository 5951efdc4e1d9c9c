"""What every family's LightningDataModule shares: finding, splitting and batching trials."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence, Sized
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from lightning import LightningDataModule
from pydantic import Field, NonNegativeInt, PositiveInt, model_validator
from torch.utils.data import DataLoader, Dataset, Subset

from _somatozoo.errors import InputError, suggestion
from _somatozoo.settings import Settings
from datamodules.downloads import data_sets, download
from datamodules.sampling import Shuffled
from datamodules.splits import TEST, TRAIN, VALIDATION, complete_split, fold_split

Fraction = Annotated[float, Field(gt=0, lt=1)]


class DataSettings(Settings):
    """A config's `data` section."""

    path: str  # a file, a folder, a downloadable set or the family's simulator
    batch_size: PositiveInt = 10
    num_workers: NonNegativeInt = 0
    # These three apply where the data does not mark such trials itself.
    validation_fraction: Fraction = 0.1
    test_fraction: Fraction = 0.2
    split_seed: NonNegativeInt = 0
    # Cross-validation: test on part `fold` of `folds`, whatever the data marks.
    fold: NonNegativeInt | None = None
    folds: Annotated[int, Field(ge=2)] = 5

    @model_validator(mode="after")
    def _fold_exists(self) -> Self:
        if self.fold is not None and self.fold >= self.folds:
            raise ValueError(f"fold counts from 0 and must be below folds ({self.folds})")
        return self


class TrialDataModule(LightningDataModule, ABC, Dataset):
    """Trials of one family. Indexing gives a trial as a dict of arrays in physical units."""

    family: ClassVar[str]
    simulator: ClassVar[str]
    settings_type: ClassVar[type[DataSettings]]

    def __init__(self, path: str | Path | None = None, *, seed: int = 0, **settings: Any) -> None:
        """`settings` are the keys of a config's `data` section; `seed` orders the batches."""
        super().__init__()
        path = self.simulator if path is None else str(path)
        self.settings = self.settings_type.parse({"path": path, **settings}, "data")
        self.seed = seed
        self.source = self.locate(path)

    @classmethod
    def locate(cls, name: str) -> Path | None:
        """The file or folder behind a DATA argument, or None for the simulator."""
        if name == cls.simulator:
            return None
        if name in data_sets():  # ./name is the way to a folder of the same name
            return download(name)
        if name and Path(name).expanduser().exists():
            return Path(name).expanduser()
        hint = suggestion(name, [cls.simulator, *data_sets()])
        is_a_name = Path(name).name == name and "." not in name
        raise InputError(f"{name}: no such file, folder or data set." + f" {hint}" * is_a_name)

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
    @abstractmethod
    def read_recording(cls, name: str, rate_hz: float | None, channels: int) -> Mapping[str, Any]:
        """Trials to predict on, labelled or not, for the model's `interpret`."""

    @classmethod
    @abstractmethod
    def convert(cls, names: Sequence[str], out: Path, rate_hz: float | None) -> str:
        """Join these sources in one HDF5 store, and describe the result in a line."""

    @classmethod
    def recognises(cls, path: Path) -> bool:
        """Whether this file or folder holds this family's data. It never raises InputError."""
        return False

    def context(self) -> dict[str, Any]:
        """What a report needs of the data besides its trials."""
        return {}

    def describe(self) -> dict[str, Any]:
        """Where the data came from, as a checkpoint keeps it."""
        name = self.settings.path
        data_set = data_sets().get(name)
        named = self.source is None or data_set is not None
        return {
            "name": name if named else str(Path(name).expanduser().resolve()),
            "simulated": self.source is None,
            "credit": data_set.credit if data_set else "",
            "licence": data_set.licence if data_set else "",
            "fingerprint": self.fingerprint,
        }

    @functools.cached_property
    def split(self) -> np.ndarray:
        """0 (train), 1 (validation) or 2 (test) for each trial."""
        settings, marks = self.settings, self.marks
        if settings.fold is not None:
            marks = fold_split(len(self), settings.fold, settings.folds, settings.split_seed)
        fractions = settings.validation_fraction, settings.test_fraction
        return complete_split(marks, len(self), *fractions, settings.split_seed)

    def loader(self, trials: Sequence[int] | np.ndarray, shuffle: bool = False) -> DataLoader:
        """Batches of these trials. A shuffled order depends on the seed and the epoch alone."""
        subset = Subset(self, [int(trial) for trial in trials])
        sampler = self.shuffled(subset) if shuffle else None
        workers = self.settings.num_workers
        return DataLoader(subset, self.settings.batch_size, sampler=sampler, num_workers=workers)

    def shuffled(self, trials: Sized, divided: bool = True) -> Shuffled:
        """A sampler for training. Unless `divided`, every process gets all the trials."""
        # A resumed Lightning run starts its loader before it tells the sampler the epoch.
        resumed = self.trainer is not None and self.trainer.state.status == "running"
        epoch = (
            self.trainer.fit_loop.epoch_progress.current.ready if self.trainer and resumed else 0
        )
        return Shuffled(trials, self.seed, epoch, divided)

    def _part(self, part: int, purpose: str) -> np.ndarray:
        trials = np.flatnonzero(self.split == part)
        if not len(trials):
            raise InputError(
                f"{self.settings.path}: of {len(self)} trials, none is left for {purpose}"
            )
        return trials

    def train_dataloader(self) -> DataLoader:
        return self.loader(self._part(TRAIN, "training"), shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return self.loader(self._part(VALIDATION, "validation"))

    def test_dataloader(self) -> DataLoader:
        return self.loader(self._part(TEST, "testing"))

    def evaluation_dataloader(self, trained_on: str) -> DataLoader:
        """The test trials; or all trials, if none is marked so and the model has seen none.

        `trained_on` is the fingerprint of the model's training data.
        """
        marked = self.settings.fold is not None or (self.marks is not None and TEST in self.marks)
        if marked or trained_on == self.fingerprint:
            return self.test_dataloader()
        return self.loader(range(len(self)))
