"""What a decomposition learned, and finding its motor units again in later EMG."""

import base64
import io
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import resample_poly

from _somatozoo.channels import column_names, distinct_names, order_for_model
from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.files import check_format_version, replacing
from datamodules.arrays import read_arrays
from datamodules.motor_units import conditioning
from datamodules.motor_units.quality import ACTION_POTENTIAL_S, UnitQuality, pulse_to_noise_db
from datamodules.motor_units.recording import flatten
from datamodules.motor_units.screening import checked
from datamodules.motor_units.separation import Extended, peaks_of, waveform

log = logging.getLogger(__name__)

FILTERS_FORMAT = 1
_LEAST_SPIKES = 10
_LEAST_TRACKED = 0.85  # silhouette of a unit that is found again
_FADED, _CLEAR = 0.45, 30.0  # a spike's s² over the variance: of the fitted one, and in itself


class UnitFilter(NamedTuple):
    grid: str
    channels: np.ndarray  # the good electrodes of its grid
    vector: np.ndarray  # [extension · channel]
    threshold: float
    delay: int  # samples from the source's peak to the action potential's
    silhouette: float  # where it was fitted


@dataclass(frozen=True)
class Filters:
    """What a decomposition learned. Applied to a later trial, it keeps each unit's number."""

    units: list[UnitFilter]
    rate_hz: float
    channels: int
    band_hz: tuple[float, float]
    notches_hz: list[float]
    least_gap: int  # samples between two spikes of a unit
    name: str = ""  # a digest of the spikes that they were fitted to
    channel_names: tuple[str, ...] = ()  # where the EMG's file gave them

    def apply(self, emg: ArrayLike, rate_hz: float) -> "Decomposition":
        """These units' spikes in EMG [time, channel] from the same electrodes, in the same unit."""
        samples, rate_hz = self._as_fitted(emg, rate_hz)
        trains_s, unfit, strengths = [np.zeros(0)] * len(self.units), [], []
        for number, source, failed in self._sources(samples, rate_hz):
            if len(failed):
                log.warning(
                    "channels %s have gone bad since the filters were fitted", failed.tolist()
                )
            unit, (peaks, heights) = self.units[number], peaks_of(source, self.least_gap)
            spikes = _classify(peaks, heights, unit.threshold) + unit.delay
            trains_s[number] = spikes[(spikes >= 0) & (spikes < len(samples))] / rate_hz
            strengths.append(source.std())
            if len(spikes) >= _LEAST_SPIKES and not _fits(unit, heights, len(spikes), source):
                unfit.append(number)
        if strengths and not 0.2 < (spread := float(np.median(strengths))) < 5:
            log.warning(
                "this EMG is %.2g times as strong as the one that the filters were fitted to; "
                "is it in the same unit?",
                spread,
            )
        if unfit:
            log.warning(
                "the filters do not fit this EMG: the spikes of unit%s %s stand far less clear of "
                "the noise than where they were fitted, and are likely false. Is it another "
                "person or muscle, or have the electrodes moved?",
                *("s" * (len(unfit) > 1), ", ".join(map(str, sorted(unfit)))),
            )
        return Decomposition(trains_s, self)

    def _as_fitted(
        self, emg: ArrayLike, rate_hz: float, quiet: bool = False
    ) -> tuple[np.ndarray, float]:
        """Return the EMG, checked and at the filters' rate, and that rate."""
        samples, _ = checked(emg, rate_hz, quiet)
        if self.channel_names and (
            names := distinct_names(column_names(emg) or (), samples.shape[1])
        ):
            order = order_for_model(names, {"channel_names": self.channel_names})
            samples = samples[:, order or slice(None)]
        if samples.shape[1] != self.channels or not 0.1 < rate_hz / self.rate_hz < 10:
            raise InputError(
                f"the filters are for {self.channels} channels at {self.rate_hz:g} Hz, "
                f"and this EMG has {samples.shape[1]} at {rate_hz:g} Hz"
            )
        if not math.isclose(rate_hz, self.rate_hz, rel_tol=1e-3):
            if not quiet:
                log.warning(
                    "the filters are for %g Hz, so this %g Hz EMG is resampled",
                    self.rate_hz,
                    rate_hz,
                )
            ratio = Fraction(self.rate_hz / rate_hz).limit_denominator(1000)
            samples = resample_poly(
                samples.astype(float), *ratio.as_integer_ratio(), padtype="line"
            )
            rate_hz *= float(ratio)
        return samples, rate_hz

    def _sources(
        self, samples: np.ndarray, rate_hz: float
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Yield each unit's number and source, and once for each grid its failed channels."""
        for grid in dict.fromkeys(unit.grid for unit in self.units):
            own = {number: unit for number, unit in enumerate(self.units) if unit.grid == grid}
            channels = next(iter(own.values())).channels
            clean = conditioning.filtered(
                samples[:, channels], rate_hz, self.band_hz, self.notches_hz
            )
            failed = channels[~conditioning.good_channels(clean)]
            vectors = np.stack([unit.vector for unit in own.values()], 1)
            sources = Extended(clean, len(vectors) // len(channels)).project(vectors)
            for number, source in zip(own, sources.T, strict=True):
                yield number, source, failed
                failed = failed[:0]

    def as_text(self) -> str:
        """Return the file that `save` writes, in Base64, as a checkpoint keeps it."""
        arrays: dict[str, Any] = {"filters_format": FILTERS_FORMAT, **vars(self)}
        arrays["units"] = len(self.units)
        for number, unit in enumerate(self.units):
            arrays |= {f"unit_{number}_{key}": value for key, value in unit._asdict().items()}
        np.savez(file := io.BytesIO(), **arrays)
        return base64.b64encode(file.getvalue()).decode()

    def save(self, path: str | Path) -> None:
        with replacing(Path(path)) as temporary:
            temporary.write_bytes(base64.b64decode(self.as_text()))

    @classmethod
    def load(cls, path: str | Path) -> Self:
        with concerning(path), parsing("file of filters"):
            return cls._from_arrays(read_arrays(Path(path), ()))

    @classmethod
    def kept_by(cls, trained: Mapping[str, Any]) -> dict[str, Self]:
        """Return the filters in the description of a model's training data."""
        with parsing("checkpoint's filters"):
            return {
                name: cls._from_arrays(np.load(io.BytesIO(base64.b64decode(text))))
                for name, text in trained.get("decomposition", {}).get("filters", {}).items()
            }

    @classmethod
    def _from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        if "filters_format" not in arrays:
            raise InputError("this file was not written by `decompose --save-filters`")
        values = {key: each if each.ndim else each.item() for key, each in arrays.items()}
        check_format_version(values["filters_format"], FILTERS_FORMAT, "file of filters")
        units = [
            UnitFilter(*(values[f"unit_{number}_{key}"] for key in UnitFilter._fields))
            for number in range(values["units"])
        ]
        values["units"] = units
        values["channel_names"] = tuple(map(str, values.get("channel_names", ())))
        return cls(**{key: values[key] for key in cls.__dataclass_fields__})


class Decomposition(NamedTuple):
    trains_s: list[np.ndarray]  # each unit's spike times, from the first sample
    filters: Filters

    def spikes(self) -> tuple[np.ndarray, np.ndarray]:
        """(spike_times_s, spike_units)"""
        return flatten(self.trains_s)

    def quality(self, emg: ArrayLike, rate_hz: float) -> list[UnitQuality]:
        """Return each unit's silhouette, pulse-to-noise ratio and action potential in this EMG."""
        samples, rate_hz = self.filters._as_fitted(emg, rate_hz, quiet=True)
        raw, judged = np.ascontiguousarray(samples, np.float32), {}
        for number, source, _ in self.filters._sources(samples, rate_hz):
            spikes = np.round(self.trains_s[number] * rate_hz).astype(int)
            at_peaks = (spikes - self.filters.units[number].delay).clip(0, len(source) - 1)
            peaks, heights = peaks_of(source, self.filters.least_gap)
            good = np.isin(range(raw.shape[1]), self.filters.units[number].channels)
            fires = len(spikes) >= _LEAST_SPIKES
            judged[number] = UnitQuality(
                _silhouette(heights, np.isin(peaks, at_peaks)) if fires else None,
                pulse_to_noise_db(source * np.abs(source), at_peaks),
                np.where(good, waveform(raw, spikes, round(ACTION_POTENTIAL_S * rate_hz)), np.nan),
            )
        return [judged[number] for number in sorted(judged)]


def _fits(unit: UnitFilter, heights: np.ndarray, spikes: int, source: np.ndarray) -> bool:
    """Whether a filter has found its own unit. It answers to another's spikes less sharply."""
    are_spikes = heights >= np.sort(heights)[-spikes]
    # Where it was fitted, the source had a variance of 1 and spikes of twice the threshold.
    clearness = np.median(heights[are_spikes]) / source.var()
    faded = clearness < min(_FADED * 2 * unit.threshold, _CLEAR)
    return not faded and _silhouette(heights, are_spikes) >= _LEAST_TRACKED


def _silhouette(heights: np.ndarray, are_spikes: np.ndarray) -> float:
    """That of `two_means`, for the classes that were chosen."""
    if are_spikes.all() or not are_spikes.any():
        return 0.0
    spikes = np.minimum(heights[are_spikes], np.sort(heights)[-_LEAST_SPIKES])
    within, between = (
        np.square(spikes - c).sum() for c in (spikes.mean(), heights[~are_spikes].mean())
    )
    return float((between - within) / max(between, within, 1e-30))


def _classify(peaks: np.ndarray, heights: np.ndarray, fitted: float) -> np.ndarray:
    """K-means from the fitted threshold. It may not fall far, so a silent unit stays silent."""
    threshold = fitted
    for _ in range(10):
        spikes = heights > threshold
        if spikes.all() or not spikes.any():
            break
        middle = (np.median(heights[spikes]) + heights[~spikes].mean()) / 2
        threshold = min(max(middle, fitted / 2), 2 * fitted)
    return peaks[heights > threshold]
