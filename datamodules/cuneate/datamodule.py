"""The cuneate family's LightningDataModule."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import DataLoader

from _somatozoo.errors import InputError, concerning
from datamodules.cuneate import readers
from datamodules.cuneate.constants import read_constants
from datamodules.skin.datamodule import SkinDataModule, SkinDataSettings
from datamodules.skin.presses import Presses
from datamodules.splits import TRAIN, complete_split


class CuneateDataSettings(SkinDataSettings):
    # The authors' used_in_report.mat. Default: the one beside their data, if that is the data.
    constants: str | None = None


class CuneateDataModule(SkinDataModule):
    """The skin family's trials, whose positions may be unknown (NaN). A trial also holds:

    peak_force_n         0 if unknown
    sensor_positions_mm  [sensor, 2], if the data gives them
    membrane.<name>      each of the authors' constants, if their file is at hand

    Its `signals` may be the authors' afferent spikes, at 1 kHz.
    """

    family = "cuneate"
    settings_type = CuneateDataSettings
    settings: CuneateDataSettings

    def _open(self) -> Presses:
        source, named = self.source, self.settings.constants
        constants = Path(named).expanduser() if named else None
        self._ordered = self._own_folds = False
        if source and readers.is_theirs(source):
            presses, self._ordered = readers.read_authors(
                source, self.settings.rate_hz, self.settings.fold
            )
            self._own_folds = readers.has_folds(source)
            constants = constants or readers.find_beside(source, readers.CONSTANTS_FILE)
        else:
            presses = super()._open()
        self._membrane = read_constants(constants) if constants else {}
        return presses

    def _labels(self) -> np.ndarray:
        if self.presses.positions_mm is None:
            return np.full((len(self), 1, 2), np.nan)
        return super()._labels()

    def __getitem__(self, trial: int) -> dict[str, Any]:
        item = super().__getitem__(trial)
        force_n = None if _are_spikes(self.presses) else self.presses.force(trial)
        item["peak_force_n"] = 0.0
        if force_n is not None and item["has_force"]:
            # The load is the force, less its offset, over this peak.
            rise = np.ptp(item["load"])
            item["peak_force_n"] = float(np.ptp(force_n) / rise if rise else np.abs(force_n).max())
        if self.presses.sensor_positions_mm is not None:
            item["sensor_positions_mm"] = self.presses.sensor_positions_mm
        return item | {f"membrane.{name}": value for name, value in self._membrane.items()}

    @functools.cached_property
    def split(self) -> np.ndarray:
        if not self._own_folds:
            return super().split
        fractions = self.settings.validation_fraction, self.settings.test_fraction
        return complete_split(self.marks, len(self), *fractions, self.settings.split_seed)

    def train_dataloader(self) -> DataLoader:
        return self.loader(self._part(TRAIN, "training"), shuffle=not self._ordered)

    @classmethod
    def _read(cls, name: str, rate_hz: float | None, channels: int | None = None) -> Presses:
        source = cls.locate(name)
        if source and readers.is_theirs(source):
            return readers.read_authors(source, rate_hz).presses
        return super()._read(name, rate_hz, channels)

    @classmethod
    def convert(cls, names: Sequence[str], out: Path, rate_hz: float | None) -> str:
        for name in names:
            with concerning(name):
                if _are_spikes(cls._read(name, rate_hz)):
                    raise InputError("afferent spikes are read where they are, and not converted")
        return super().convert(names, out, rate_hz)

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return readers.is_theirs(path)


def _are_spikes(presses: Presses) -> bool:
    sensors_mm = presses.sensor_positions_mm
    return sensors_mm is not None and len(sensors_mm) != presses.channels
