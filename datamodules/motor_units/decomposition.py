"""From high-density EMG to the spikes of motor units, and filters that find them again."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator
from scipy.signal import resample_poly

from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.files import check_format_version, replacing
from _somatozoo.settings import Settings
from datamodules.arrays import read_arrays
from datamodules.motor_units import conditioning
from datamodules.motor_units.recording import EMG, digest_of, flatten
from datamodules.motor_units.separation import Extended, Separator, Source, peaks_of

log = logging.getLogger(__name__)

FILTERS_FORMAT = 1
_EXTENDED_ROWS = 1000
_STARTS_PER_ROUND = 16
_SHORTEST_S = 2.0
_LEAST_CHANNELS = 2
_LONGEST_LAG_S = 0.05
_JITTER_S = 0.0005
_MOST_EARLY_SPIKES = 0.1  # after under half the usual interval; more mark a mixture of two units


class DecompositionSettings(Settings):
    """The silhouette and the rates are the paper's."""

    band_hz: tuple[PositiveFloat, PositiveFloat] = (20.0, 500.0)
    extension: Annotated[int, Field(ge=1, le=64)] | None = None  # default: to about 1000 rows
    starts: PositiveInt = 96  # for each grid; the search ends sooner once it finds nothing new
    min_silhouette: Annotated[float, Field(ge=0, lt=1)] = 0.9
    min_rate_hz: PositiveFloat = 2.0
    max_rate_hz: PositiveFloat = 50.0
    # The intervals' interquartile range over their median: about 0.2 for a unit, 1.6 for chance.
    max_irregularity: PositiveFloat = 0.8
    duplicate_share: Annotated[float, Field(gt=0, le=1)] = 0.3
    seed: NonNegativeInt = 0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.band_hz[0] >= self.band_hz[1] or self.min_rate_hz >= self.max_rate_hz:
            raise ValueError("band_hz and the rates must each run from low to high")
        return self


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
    channel_names: tuple[str, ...] = ()  # where the EMG was a table that gave them

    def apply(self, emg: ArrayLike, rate_hz: float) -> "Decomposition":
        """These units' spikes in EMG [time, channel] from the same electrodes, in the same unit."""
        samples = _checked(emg, rate_hz)
        if samples.shape[1] != self.channels or not 0.1 < rate_hz / self.rate_hz < 10:
            raise InputError(
                f"the filters are for {self.channels} channels at {self.rate_hz:g} Hz, "
                f"and this EMG has {samples.shape[1]} at {rate_hz:g} Hz"
            )
        if not math.isclose(rate_hz, self.rate_hz, rel_tol=1e-3):
            log.warning(
                "the filters are for %g Hz, so this %g Hz EMG is resampled", self.rate_hz, rate_hz
            )
            ratio = Fraction(self.rate_hz / rate_hz).limit_denominator(1000)
            samples = resample_poly(
                samples.astype(float), *ratio.as_integer_ratio(), padtype="line"
            )
            rate_hz *= float(ratio)
        trains_s = [np.zeros(0)] * len(self.units)
        for grid in dict.fromkeys(unit.grid for unit in self.units):
            own = {number: unit for number, unit in enumerate(self.units) if unit.grid == grid}
            channels = next(iter(own.values())).channels
            clean = conditioning.filtered(
                samples[:, channels], rate_hz, self.band_hz, self.notches_hz
            )
            if len(failed := channels[~conditioning.good_channels(clean)]):
                log.warning(
                    "channels %s have gone bad since the filters were fitted", failed.tolist()
                )
            vectors = np.stack([unit.vector for unit in own.values()], 1)
            sources = Extended(clean, len(vectors) // len(channels)).project(vectors)
            if not 0.2 < (spread := float(np.median(sources.std(0)))) < 5:
                log.warning(
                    "this EMG is %.2g times as strong as the one that the filters were fitted to; "
                    "is it in the same unit?",
                    spread,
                )
            for (number, unit), source in zip(own.items(), sources.T, strict=True):
                spikes = _classify(*peaks_of(source, self.least_gap), unit.threshold) + unit.delay
                trains_s[number] = spikes[(spikes >= 0) & (spikes < len(samples))] / rate_hz
        return Decomposition(trains_s, self)

    def save(self, path: str | Path) -> None:
        arrays: dict[str, Any] = {"filters_format": FILTERS_FORMAT, **vars(self)}
        arrays["units"] = len(self.units)
        for number, unit in enumerate(self.units):
            arrays |= {f"unit_{number}_{key}": value for key, value in unit._asdict().items()}
        with replacing(Path(path)) as temporary, temporary.open("wb") as file:
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: str | Path) -> Self:
        with concerning(path), parsing("file of filters"):
            arrays = read_arrays(Path(path), ())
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


def decompose(
    emg: ArrayLike,
    rate_hz: float,
    grids: Sequence[str] = (),
    rejected: Sequence[int] = (),
    **settings: Any,
) -> Decomposition:
    """Find the motor units in EMG [time, channel]. They are numbered by grid and first spike.

    `grids` names each channel's grid, and each grid is decomposed on its own. `rejected` lists
    channels to leave out, besides those found bad. `settings` are `DecompositionSettings`.
    """
    options = DecompositionSettings.parse(settings, "decomposition")
    samples = _checked(emg, rate_hz)
    names = np.array(grids if len(grids) else [""] * samples.shape[1], str)
    if len(names) != samples.shape[1]:
        raise InputError(f"{len(names)} grid names do not fit {samples.shape[1]} channels")
    band_hz = options.band_hz[0], min(options.band_hz[1], 0.45 * rate_hz)
    if band_hz[1] < 2 * band_hz[0]:
        raise InputError(f"{rate_hz:g} Hz is too slow for EMG; about 2000 Hz is usual")
    notches_hz = conditioning.mains_lines_hz(samples, rate_hz, band_hz[1])
    least_gap = max(round(rate_hz / options.max_rate_hz), 1)

    found: list[tuple[Source, UnitFilter]] = []
    for grid in dict.fromkeys(names.tolist()):
        channels = np.flatnonzero(names == grid)
        clean = conditioning.filtered(samples[:, channels], rate_hz, band_hz, notches_hz)
        good = conditioning.good_channels(clean) & ~np.isin(channels, rejected)
        if not good.all():
            log.info("leaving out the bad channels %s (from 0)", channels[~good].tolist())
        if good.sum() < _LEAST_CHANNELS:
            continue
        extension = options.extension or min(max(math.ceil(_EXTENDED_ROWS / good.sum()), 4), 32)
        separator = Separator(np.ascontiguousarray(clean[:, good]), rate_hz, extension, least_gap)
        for source in _search(separator, rate_hz, options):
            delay = separator.delay(source.spikes)
            unit = UnitFilter(
                grid, channels[good], source.vector, source.threshold, delay, source.silhouette
            )
            found.append((source._replace(spikes=source.spikes + delay), unit))

    # Neighbouring grids can see the same unit.
    kept = {id(each) for each in _distinct([source for source, _ in found], rate_hz, options)}
    found = [(source, unit) for source, unit in found if id(source) in kept]
    found.sort(key=lambda each: (names.tolist().index(each[1].grid), each[0].spikes[0]))
    trains = [
        source.spikes[(source.spikes >= 0) & (source.spikes < len(samples))] for source, _ in found
    ]
    units = [unit for _, unit in found]
    filters = Filters(
        units, rate_hz, samples.shape[1], band_hz, notches_hz, least_gap, digest_of(trains)
    )
    return Decomposition([train / rate_hz for train in trains], filters)


def decompose_emg(emg: EMG, settings: DecompositionSettings) -> Decomposition:
    return decompose(*emg, **settings.model_dump())


def _checked(emg: ArrayLike, rate_hz: float) -> np.ndarray:
    samples = np.asarray(emg)
    if samples.dtype.kind not in "fiu" or samples.ndim != 2 or samples.shape[1] < _LEAST_CHANNELS:
        raise InputError(
            f"EMG must be numbers [time, channel], with several channels, not {list(samples.shape)}"
        )
    if not 0 < rate_hz < math.inf:
        raise InputError(f"the sampling rate must be a positive number, not {rate_hz:g}")
    if len(samples) < _SHORTEST_S * rate_hz:
        raise InputError(
            f"{len(samples)} samples at {rate_hz:g} Hz are less than the {_SHORTEST_S:g} s needed; "
            "is the EMG [time, channel]?"
        )
    return samples


def _search(separator: Separator, rate_hz: float, options: DecompositionSettings) -> list[Source]:
    random, barren = np.random.default_rng(options.seed), 0
    accepted: list[Source] = []
    for done in range(0, options.starts, _STARTS_PER_ROUND):
        sources = separator.search(min(_STARTS_PER_ROUND, options.starts - done), random)
        plausible = [each for each in sources if _is_a_unit(each, rate_hz, options)]
        new = _distinct(plausible, rate_hz, options, accepted)
        for source in new:
            separator.peel_off(source.spikes)
        accepted += new
        barren = 0 if new else barren + 1
        if barren == 2:
            break
    return [each for each in separator.settle(accepted) if _is_a_unit(each, rate_hz, options)]


def _is_a_unit(source: Source, rate_hz: float, options: DecompositionSettings) -> bool:
    intervals = np.diff(source.spikes)
    short, usual, long = np.quantile(intervals, [0.25, 0.5, 0.75])
    return bool(
        source.silhouette > options.min_silhouette
        and options.min_rate_hz <= rate_hz / usual <= options.max_rate_hz
        and (long - short) / usual <= options.max_irregularity
        and np.mean(intervals < usual / 2) <= _MOST_EARLY_SPIKES
    )


def _distinct(
    sources: list[Source],
    rate_hz: float,
    options: DecompositionSettings,
    known: Sequence[Source] = (),
) -> list[Source]:
    """Of sources that share many spikes, the clearest; and none that is like a known one."""
    kept: list[Source] = []
    for source in sorted(sources, key=lambda each: -each.silhouette):
        if all(
            shared_spikes(source.spikes, other.spikes, rate_hz)
            < options.duplicate_share * min(len(source.spikes), len(other.spikes))
            for other in (*known, *kept)
        ):
            kept.append(source)
    return kept


def shared_spikes(first: np.ndarray, second: np.ndarray, rate_hz: float) -> int:
    """How many spikes of two sorted trains of samples agree to 0.5 ms, at the best common lag."""
    reach, jitter = round(_LONGEST_LAG_S * rate_hz), max(round(_JITTER_S * rate_hz), 1)
    starts, stops = np.searchsorted(second, [first - reach, first + reach + 1])
    pairs = np.zeros(2 * reach + 1, int)
    for nth in range(int((stops - starts).max(initial=0))):
        near = starts + nth < stops
        pairs += np.bincount(second[starts[near] + nth] - first[near] + reach, minlength=len(pairs))
    return int(np.convolve(pairs, np.ones(2 * jitter + 1, int)).max())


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
