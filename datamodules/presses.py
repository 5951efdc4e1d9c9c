"""The datamodules of presses on an electronic skin."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import DataLoader

from _somatozoo.errors import InputError
from datamodules.cuneate import readers
from datamodules.cuneate.constants import read_constants
from datamodules.settings import CuneateDataSettings, SkinDataSettings
from datamodules.signals import SignalDataModule
from datamodules.skin import forearm
from datamodules.skin.contact import find_onset, load_from_force, load_from_signals, rest_level
from datamodules.skin.readers import read_presses
from datamodules.splits import TEST, TRAIN, complete_split
from datamodules.trial_arrays import PRESSES
from datamodules.trials import Trials, pad

_SMALLEST_SKIN_MM, _LARGEST_SKIN_MM = 1.5, 10_000
_TRIALS_FOR_REST_LEVEL = 200


class SkinDataModule(SignalDataModule):
    """Labelled presses. Their padding holds the last sample, and a trial also holds:

    load                 [time], the force as a fraction of its peak
    has_force            whether `load` is measured, or else estimated from the signals
    peak_force_n         0 if unknown
    onset                the first sample that departs from rest, or -1
    positions_mm         [contact, 2], padded with NaN
    sensor_positions_mm  [sensor, 2], if the data gives them
    """

    family = "skin"
    simulator = "forearm_sim"
    settings_type = SkinDataSettings
    form = PRESSES
    settings: SkinDataSettings

    def _open(self) -> Trials:
        if self.source is None:
            return self.settings.simulator.simulate()
        return read_presses(self.source, self.settings.rate_hz)

    def _check(self, trials: Trials) -> None:
        if trials.positions_mm is not None:
            _check_millimetres("the positions", trials.positions_mm[:, 0])
        elif self.family == "skin":
            raise InputError(
                "training and evaluating need contact positions: an array 'positions_mm', or "
                "columns x_mm and y_mm. `somatozoo predict` needs none"
            )
        if trials.sensor_positions_mm is not None:
            _check_millimetres("the sensors' positions", trials.sensor_positions_mm)

    @functools.cached_property
    def positions_mm(self) -> np.ndarray:
        """Each trial's contacts, [trial, contact, 2], with NaN for those that are not known."""
        known_mm = self.trials.positions_mm
        return np.full((len(self), 1, 2), np.nan) if known_mm is None else known_mm

    def _item(self, trial: int) -> dict[str, Any]:
        trials, item, sensors_mm = (
            self.trials,
            super()._item(trial),
            self.trials.sensor_positions_mm,
        )
        signals, peak_force_n = item["signals"], 0.0
        force_n = np.zeros(1) if trials.force_n is None else trials.trial(trial, "force_n")
        if trials.rate_hz is None:
            load = np.ones(1)
        elif force_n.any():
            load = load_from_force(force_n)
            # The load is the force, less its offset, over this peak.
            peak_force_n = np.ptp(force_n) / np.ptp(load) if np.ptp(load) else np.abs(force_n).max()
        else:
            load = load_from_signals(self._signals(trial), self._rest_level, trials.rate_hz)
        is_forearm = np.array_equal(sensors_mm, forearm.SENSORS_MM)  # type: ignore[arg-type]
        threshold = self.settings.onset_threshold or (forearm.ONSET_NM if is_forearm else None)
        item |= {} if sensors_mm is None else {"sensor_positions_mm": sensors_mm}
        return item | {
            "signals": pad(signals, trials.samples),
            "load": pad(load, trials.samples).astype(np.float32),
            "has_force": bool(force_n.any()),
            "peak_force_n": 0.0 if _are_spikes(trials) else float(peak_force_n),
            "onset": find_onset(signals, load, threshold),
            "positions_mm": self.positions_mm[trial].astype(np.float32),
        }

    @functools.cached_property
    def _rest_level(self) -> np.ndarray:
        trials = np.flatnonzero(self.split != TEST)[:_TRIALS_FOR_REST_LEVEL].tolist() or [0]
        return rest_level(np.stack([self._signals(trial)[0] for trial in trials]))


class CuneateDataModule(SkinDataModule):
    """Presses whose positions may be unknown, and whose `signals` may be afferent spikes at 1 kHz.

    A trial also holds `membrane.<name>` for each of the authors' constants, if those are at hand.
    """

    family = "cuneate"
    settings_type = CuneateDataSettings
    settings: CuneateDataSettings
    _ordered = _own_folds = False

    def _open(self) -> Trials:
        if not (self.source and readers.is_theirs(self.source)):
            return super()._open()
        presses, self._ordered = readers.read_authors(
            self.source, self.settings.rate_hz, self.settings.fold
        )
        self._own_folds = readers.has_folds(self.source)
        return presses

    def _check(self, trials: Trials) -> None:
        super()._check(trials)
        named = self.settings.constants
        file = Path(named).expanduser() if named else None
        if not file and self.source and readers.is_theirs(self.source):
            file = readers.find_beside(self.source, readers.CONSTANTS_FILE)
        self._membrane = read_constants(file) if file else {}

    def _item(self, trial: int) -> dict[str, Any]:
        membrane = {f"membrane.{name}": value for name, value in self._membrane.items()}
        return super()._item(trial) | membrane

    @functools.cached_property
    def split(self) -> np.ndarray:
        if not self._own_folds:
            return super().split
        fractions = self.settings.validation_fraction, self.settings.test_fraction
        return complete_split(self.marks, len(self), *fractions, self.settings.split_seed)

    def train_dataloader(self) -> DataLoader:
        return self.loader(self._part(TRAIN, "training"), shuffle=not self._ordered)

    @classmethod
    def _for_a_store(cls, trials: Trials) -> Trials:
        if _are_spikes(trials):
            raise InputError("afferent spikes are read where they are, and not converted")
        return super()._for_a_store(trials)

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return readers.is_theirs(path)


def _are_spikes(trials: Trials) -> bool:
    sensors_mm = trials.sensor_positions_mm
    return sensors_mm is not None and len(sensors_mm) != trials.channels


def _check_millimetres(what: str, points_mm: np.ndarray) -> None:
    span_mm = np.ptp(points_mm, axis=0).max()
    if 0 < span_mm < _SMALLEST_SKIN_MM:
        raise InputError(f"{what} span only {span_mm:.3g} mm: are they in metres?")
    if span_mm > _LARGEST_SKIN_MM:
        raise InputError(f"{what} span {span_mm:.0f} mm: are they in micrometres?")
