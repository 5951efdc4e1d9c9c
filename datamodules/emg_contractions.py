"""The datamodule of raw EMG with force."""

import functools
import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import InputError, concerning
from datamodules.base import Arrays
from datamodules.channels import order_for_model
from datamodules.contractions import ContractionDataModule
from datamodules.motor_units.causal import fit_causal_filters
from datamodules.motor_units.envelope import EnvelopeRidge, envelope_ridge
from datamodules.motor_units.force import cropped
from datamodules.motor_units.hyser import GRID_GROUPS
from datamodules.motor_units.raw import read_raw, simulate_raw
from datamodules.motor_units.recording import digest_of, numbered
from datamodules.settings import EmgDataSettings
from datamodules.splits import TRAIN, VALIDATION

log = logging.getLogger(__name__)

FEW_CHANNELS, FEW_UNITS = 16, 5  # with fewer than these, the envelope is likely to do better
_OTHER_FINGERS = 0.25  # of a finger's peak force, which they stay below in a task of that finger
_MOST_MISMATCH = 0.02  # between the durations of the EMG and of the force


class EmgDataModule(ContractionDataModule):
    """Trials of raw EMG. A batch is that of `ContractionDataModule`, without spikes and with:

    emg          [time, channel]
    emg_rate_hz
    fingers      the names of the force's columns
    fingerprint  of the whole data
    fit_filters  a function that returns causal filters, fitted to the training part alone
    """

    family = "emg"
    settings_type = EmgDataSettings

    def __init__(
        self, path: str | Path | Arrays | None = None, *, seed: int = 0, **settings: Any
    ) -> None:
        super().__init__(path, seed=seed, **settings)
        source, own = self.arrays or self.source, self.settings
        raw = (
            read_raw(source, own.rate_hz, self.force_file)
            if source
            else simulate_raw(own.simulator)
        )
        self._emgs, self._names = raw.emgs, raw.channel_names
        self._forces = [trial.force for trial in raw.recording.trials]
        with concerning(own.path):
            self.recording = self._labelled(raw.recording)
        trials, rate_hz = self.recording.trials, self.recording.force_rate_hz or 0.0
        for number, (emg, trial) in enumerate(zip(raw.emgs, raw.recording.trials, strict=True)):
            assert trial.force is not None
            emg_s, force_s = len(emg.samples) / emg.rate_hz, len(trial.force) / rate_hz
            if abs(emg_s - force_s) > _MOST_MISMATCH * emg_s and not own.until_s:
                log.warning(
                    "%s: trial %d has %g s of EMG and %g s of force. They are taken to start "
                    "together, and the longer is cut; are both rates right?",
                    *(own.path, number, emg_s, force_s),
                )
            short = cropped(trials[number], rate_hz, emg_s)
            trials[number] = short._replace(duration_s=min(short.duration_s or emg_s, emg_s))

    @functools.cached_property
    def fingerprint(self) -> str:
        arrays = (*(emg.samples for emg in self._emgs), *self._forces)
        return digest_of([self._emgs[0].rate_hz, *(np.asarray(x, np.float32) for x in arrays)])

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"channel_names": self._names}

    def match_channels(self, trained: Mapping[str, Any], only_if_same: bool = False) -> None:
        if only_if_same:  # new filters are fitted, which take the channels in any order
            return
        with concerning(self.settings.path):
            order = order_for_model(self._names, trained)
        if order is not None and self._names:
            self._emgs = [emg.with_channels(order) for emg in self._emgs]
            self._names = trained.get("channel_names") or [self._names[k] for k in order]
            vars(self).pop("fingerprint", None)

    def _batch(self, number: int, from_s: float, until_s: float | None) -> dict[str, Any]:
        batch, emg = super()._batch(number, from_s, until_s), self._emgs[number]
        return batch | {
            "emg": emg.samples[: math.ceil(batch["duration_s"] * emg.rate_hz - 1e-6)],
            "emg_rate_hz": float(emg.rate_hz),
            "fingers": self.recording.fingers,
            "fingerprint": self.fingerprint,
            "fit_filters": self.fit_filters,
        }

    def _training_part(self) -> list[dict[str, Any]]:
        return [self._batch(n, 0.0, self.test_from_s) for n in self._part(TRAIN, "training")]

    def fit_filters(self) -> dict[str, Any]:
        """Return those of `fit_causal_filters`, with the units' `layout` and any `shortfall`."""
        batches, fingers = self._training_part(), self.recording.fingers
        emgs = [self._emgs[each["trial"]]._replace(samples=each["emg"]) for each in batches]
        channels = emgs[0].samples.shape[1]
        log.info("decomposing %d channels of EMG, causally and in the training part", channels)
        with concerning(self.settings.path):
            try:
                filters = fit_causal_filters(emgs, self.settings.decomposition, self._names)
            except InputError as error:
                raise InputError(f"{error}. {self.shortfall(channels, 0)}") from None
            shortfall = self.shortfall(channels, units := len(filters["lags"]))
            if not units:
                raise InputError(shortfall)
        if shortfall:
            log.warning("%s: %s", self.settings.path, shortfall)
        # As in the paper, a unit serves the finger in whose task it was found.
        peaks = [np.abs(batches[trial]["force_pct_mvc"]).max(0) for trial in filters["found_in"]]
        is_alone = [(each > _OTHER_FINGERS * each.max()).sum() == 1 for each in peaks]
        owners = [fingers[each.argmax()] for each in peaks]
        layout = {
            "unit_ids": numbered(units),
            "unit_groups": [GRID_GROUPS.get(grid, "") for grid in filters["grids"]],
            "unit_fingers": owners if all(is_alone) and {*owners} == {*fingers} else [""] * units,
            "unit_set": digest_of([filters["weights"]]),
        }
        return filters | {"layout": self.recording.layout() | layout, "shortfall": shortfall}

    @functools.cached_property
    def envelope(self) -> EnvelopeRidge:
        """Tuned ridge on the EMG's envelope, fitted before the test and scored on it."""
        validated = [self[n] for n in np.flatnonzero(self.split == VALIDATION).tolist()]
        return envelope_ridge(self._training_part() + validated, self.test_dataloader().dataset)  # type: ignore[arg-type]

    def shortfall(self, channels: int, units: int) -> str:
        """Return advice if these are too few to decode from, and otherwise nothing."""
        if channels >= FEW_CHANNELS and units >= FEW_UNITS:
            return ""
        found = {0: "no motor units were", 1: "only 1 motor unit was"}.get(
            units, f"only {units} motor units were"
        )
        return (
            f"{found} found in {channels} channels. That is too few: decoding from units needs "
            f"{FEW_CHANNELS} or more channels of high-density EMG, and {FEW_UNITS} or more units. "
            f"On the same test, {self.envelope.name} has an RMSE of "
            f"{self.envelope.rmse_pct_mvc:.2f} %MVC. To learn from such EMG directly, train "
            "general/regressor"
        )

    @classmethod
    def convert(cls, names: Sequence[str], out: Path, rate_hz: float | None) -> str:
        raise InputError(
            "a store holds no raw EMG; save 'emg' as [trial, time, channel] in an .npz"
        )
