"""The skin family's LightningDataModule."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from _somatozoo.errors import InputError, concerning
from datamodules.base import DataSettings
from datamodules.signals import SignalDataModule, warn_if_transposed
from datamodules.skin import forearm
from datamodules.skin.contact import find_onset, load_from_force, load_from_signals, rest_level
from datamodules.skin.presses import Presses, join, pad
from datamodules.skin.readers import read_presses
from datamodules.skin.simulator import ForearmSimulator
from datamodules.splits import TEST
from datamodules.store import LazyTrials, write_store

_SMALLEST_SKIN_MM, _LARGEST_SKIN_MM = 1.5, 10_000
_TRIALS_FOR_REST_LEVEL = 200


class SkinDataSettings(DataSettings):
    rate_hz: PositiveFloat | None = None  # for a file that states none
    # Latency counts from the first change above this, in the signals' unit.
    # Default: the paper's 3 pm on the forearm skin, and 15 times the noise at rest on others.
    onset_threshold: PositiveFloat | None = None
    # Subtract each trial's first sample, for a skin whose resting level wanders.
    remove_offset: bool = False
    simulator: ForearmSimulator = ForearmSimulator()


class SkinDataModule(SignalDataModule):
    """Labelled presses. A trial holds:

    signals         [time, channel], in the sensor's own unit
    rate_hz         0 for a snapshot, which has one sample
    length          the samples before the padding, which holds the last one
    load            [time], the force as a fraction of its peak
    has_force       whether `load` is measured, or else estimated from the signals
    offset_removed  whether the first sample was subtracted from the signals
    onset           the first sample that departs from rest, or -1
    positions_mm    [contact, 2], padded with NaN
    trial           its number in the file
    """

    family = "skin"
    simulator = "forearm_sim"
    settings_type = SkinDataSettings
    settings: SkinDataSettings

    def __init__(self, path: str | Path | None = None, *, seed: int = 0, **settings: Any) -> None:
        super().__init__(path, seed=seed, **settings)
        self.presses = self._open()
        with concerning(self.source):
            self.positions_mm = self._labels()
            self.presses.require_rate("--data.rate_hz")
            if self.settings.remove_offset and self.presses.are_snapshots:
                raise InputError("--data.remove_offset needs trials over time, not snapshots")
            self._fingerprint = self.presses.survey()
            if self.presses.sensor_positions_mm is not None:
                _check_millimetres("the sensors' positions", self.presses.sensor_positions_mm)
        self.channel_names = self.presses.channel_names
        warn_if_transposed(self.source, self.presses.signals.shape[1], self.presses.channels)
        is_forearm = np.array_equal(self.presses.sensor_positions_mm, forearm.SENSORS_MM)  # type: ignore[arg-type]
        self._onset_threshold = self.settings.onset_threshold or (
            forearm.ONSET_NM if is_forearm else None
        )

    def _open(self) -> Presses:
        if self.source is None:
            return self.settings.simulator.simulate()
        return read_presses(self.source, self.settings.rate_hz)

    def _take_channels(self, order: list[int]) -> None:
        self.presses = self.presses.with_channels(order)
        self._fingerprint = self.presses.survey()

    def _labels(self) -> np.ndarray:
        return _checked_positions(self.presses)

    def __len__(self) -> int:
        return len(self.presses)

    def __getitem__(self, trial: int) -> dict[str, Any]:
        presses = self.presses
        signals, force_n = self._signals(trial), presses.force(trial)
        if presses.rate_hz is None:
            load = np.ones(1)
        elif force_n is not None and force_n.any():
            load = load_from_force(force_n)
        else:
            load = load_from_signals(signals, self._rest_level, presses.rate_hz)
        samples = presses.signals.shape[1]
        return {
            "signals": pad(signals, samples).astype(np.float32),
            "rate_hz": presses.rate_hz or 0.0,
            "length": len(signals),
            "load": pad(load, samples).astype(np.float32),
            "has_force": force_n is not None and bool(force_n.any()),
            "offset_removed": self.settings.remove_offset,
            "onset": find_onset(signals, load, self._onset_threshold),
            "positions_mm": self.positions_mm[trial].astype(np.float32),
            "trial": trial,
        }

    def _signals(self, trial: int) -> np.ndarray:
        signals = self.presses.trial(trial)
        return signals - signals[0].astype(float) if self.settings.remove_offset else signals

    @functools.cached_property
    def _rest_level(self) -> np.ndarray:
        trials = np.flatnonzero(self.split != TEST)[:_TRIALS_FOR_REST_LEVEL].tolist() or [0]
        return rest_level(np.stack([self._signals(trial)[0] for trial in trials]))

    @property
    def marks(self) -> np.ndarray | None:
        return self.presses.split

    @property
    def fingerprint(self) -> str:
        return self._fingerprint

    def context(self) -> dict[str, Any]:
        return {"sensor_positions_mm": self.presses.sensor_positions_mm}

    @classmethod
    def _read(cls, name: str, rate_hz: float | None, channels: int | None = None) -> Presses:
        source = cls.locate(name)
        presses = (
            read_presses(source, rate_hz, channels) if source else ForearmSimulator().simulate()
        )
        with concerning(name):
            presses.survey()
        return presses

    @classmethod
    def read_recording(cls, name: str, rate_hz: float | None, channels: int) -> dict[str, Any]:
        presses = cls._read(name, rate_hz, channels)
        return {
            "trials": LazyTrials(presses.signals.shape, presses.trial),
            "rate_hz": presses.rate_hz,
            "channel_names": presses.channel_names,
            "snapshots": presses.are_snapshots and presses.positions_mm is not None,
        }

    @classmethod
    def convert(cls, names: Sequence[str], out: Path, rate_hz: float | None) -> str:
        parts = [cls._read(name, rate_hz) for name in names]
        for name, part in zip(names, parts, strict=True):
            with concerning(name):
                part.require_rate("--rate-hz")
        presses = join(parts, names)
        write_store(out, cls.family, presses.as_arrays())
        form = "snapshots" if presses.are_snapshots else f"trials at {presses.rate_hz:g} Hz"
        return f"{len(presses)} {form}, {presses.channels} channels"


def _checked_positions(presses: Presses) -> np.ndarray:
    if presses.positions_mm is None:
        raise InputError(
            "training and evaluating need contact positions: an array 'positions_mm', or "
            "columns x_mm and y_mm. `somatozoo predict` needs none"
        )
    _check_millimetres("the positions", presses.positions_mm[:, 0])
    return presses.positions_mm


def _check_millimetres(what: str, points_mm: np.ndarray) -> None:
    span_mm = np.ptp(points_mm, axis=0).max()
    if 0 < span_mm < _SMALLEST_SKIN_MM:
        raise InputError(f"{what} span only {span_mm:.3g} mm: are they in metres?")
    if span_mm > _LARGEST_SKIN_MM:
        raise InputError(f"{what} span {span_mm:.0f} mm: are they in micrometres?")
