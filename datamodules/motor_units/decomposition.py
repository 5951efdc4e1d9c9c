"""From high-density EMG to the spikes of motor units.

Rates under 500 Hz are refused. Short losses are filled in, and a stimulator's periodic pulses are
subtracted. Each grid is band-passed, notched where mains lines stand out, rid of flat, loud and
idle electrodes, extended and whitened. FastICA then runs in rounds of 16 starts, k-means parts each
source's spikes from its noise, and accepted units are peeled off before the next round. One round
without a new unit for every 48 starts, and at least two, ends the search.

A unit needs at least 10 spikes that are higher than a filter can raise from noise. At most 10 % of
its intervals may be under half its usual one. Its pulse-to-noise ratio is as openhdemg defines it.

Except in `force/live`, this is not causal: it uses all of a recording's EMG (never its force),
whatever `--data.test_from_s` and `--data.until_s` say. A run keeps the filters, in its checkpoint
and as `filters.npz`, for later EMG. With under 16 channels or 5 units, `train` warns, gives the
score of ridge on the EMG's envelope, and names `general/regressor`.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_serializer,
    model_validator,
)

from _somatozoo.channels import column_names, distinct_names
from _somatozoo.settings import Settings
from datamodules.motor_units.artefacts import locked_rate_hz, warn_of_artefact
from datamodules.motor_units.choosing import Choice, chosen_channels
from datamodules.motor_units.filters import Decomposition, Filters, UnitFilter
from datamodules.motor_units.recording import EMG, digest_of
from datamodules.motor_units.screening import screened
from datamodules.motor_units.separation import Separator, Source

_EXTENDED_ROWS = 1000
_STARTS_PER_ROUND = 16
_STARTS_PER_BARREN_ROUND = 48  # who asks for many starts also waits longer for a new unit
_EXCESS_OF_NOISE = 20.0  # a source fitted to mere noise reaches 17; real units had 38 or more
_LONGEST_LAG_S = 0.05
_JITTER_S = 0.0005
_MOST_EARLY_SPIKES = 0.1  # after under half the usual interval; more mark a mixture of two units


class DecompositionSettings(Settings):
    """The silhouette and the rates are the paper's."""

    band_hz: tuple[PositiveFloat, PositiveFloat] = (20.0, 500.0)  # of the band-pass
    extension: Annotated[int, Field(ge=1, le=64)] | None = None  # default: to about 1000 rows
    starts: PositiveInt = 96  # for each grid; the search ends sooner once it finds nothing new
    min_silhouette: Annotated[float, Field(ge=0, lt=1)] = 0.9  # as in Baracat et al. 2025
    min_rate_hz: PositiveFloat = 2.0  # by the median interval
    max_rate_hz: PositiveFloat = 50.0
    # The intervals' interquartile range over their median: about 0.2 for a unit, 1.6 for chance.
    max_irregularity: PositiveFloat = 0.8
    # Of two units that share this part of their spikes, the clearer is kept.
    duplicate_share: Annotated[float, Field(gt=0, le=1)] = 0.3
    seed: NonNegativeInt = 0  # of FastICA's starts
    # Numbers from 0, ranges and names, such as "0-7,EMG12".
    channels: Choice = None  # default: all
    exclude: Choice = None  # channels to leave out

    @model_serializer(mode="wrap")
    def _as_stored(self, dump: Any) -> dict[str, Any]:
        """Stored digests of these settings are older than the choice of channels."""
        unset = [key for key in ("channels", "exclude") if getattr(self, key) is None]
        return {key: value for key, value in dump(self).items() if key not in unset}

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.band_hz[0] >= self.band_hz[1] or self.min_rate_hz >= self.max_rate_hz:
            raise ValueError("band_hz and the rates must each run from low to high")
        return self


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
    return decompose_emg(EMG(np.asarray(emg), rate_hz, grids, rejected), options, column_names(emg))


def decompose_emg(
    emg: EMG, options: DecompositionSettings, channel_names: Sequence[str] | None = None
) -> Decomposition:
    """Like `decompose`. The filters keep the `channel_names`, by which channels can be chosen."""
    rate_hz, (samples, width) = emg.rate_hz, (*emg.samples.shape, 0, 0)[:2]
    channel_names = distinct_names(channel_names or (), width)
    chosen = chosen_channels(options.channels, options.exclude, width, channel_names)
    band_hz, notches_hz, pulses, grids = screened(emg, options.band_hz, chosen)
    least_gap, order = max(round(rate_hz / options.max_rate_hz), 1), [*map(str, emg.grids), ""]

    found: list[tuple[Source, UnitFilter]] = []
    for grid, channels, clean in grids:
        separator = Separator(clean, rate_hz, extension_for(len(channels), options), least_gap)
        for source in search(separator, rate_hz, options):
            if 2 * shared_spikes(source.spikes, pulses, rate_hz) > len(source.spikes):
                continue  # what is left of the stimulator's pulses
            delay = separator.delay(source.spikes)
            unit = UnitFilter(
                grid, channels, source.vector, source.threshold, delay, source.silhouette
            )
            found.append((source._replace(spikes=source.spikes + delay), unit))

    # Neighbouring grids can see the same unit.
    kept = {id(each) for each in distinct([source for source, _ in found], rate_hz, options)}
    found = [(source, unit) for source, unit in found if id(source) in kept]
    found.sort(key=lambda each: (order.index(each[1].grid), each[0].spikes[0]))
    trains = [
        source.spikes[(source.spikes >= 0) & (source.spikes < samples)] for source, _ in found
    ]
    units = [unit for _, unit in found]
    names = tuple(channel_names or ())
    filters = Filters(
        units, rate_hz, width, band_hz, notches_hz, least_gap, digest_of(trains), names
    )
    return Decomposition([train / rate_hz for train in trains], filters)


def extension_for(channels: int, options: DecompositionSettings) -> int:
    return options.extension or min(max(math.ceil(_EXTENDED_ROWS / channels), 4), 32)


def search(separator: Separator, rate_hz: float, options: DecompositionSettings) -> list[Source]:
    random, barren = np.random.default_rng(options.seed), 0
    accepted: list[Source] = []
    for done in range(0, options.starts, _STARTS_PER_ROUND):
        sources = separator.search(min(_STARTS_PER_ROUND, options.starts - done), random)
        plausible = [each for each in sources if is_a_unit(each, rate_hz, options)]
        new = distinct(plausible, rate_hz, options, accepted)
        for source in new:
            separator.peel_off(source.spikes)
        accepted += new
        barren = 0 if new else barren + 1
        if barren == max(options.starts // _STARTS_PER_BARREN_ROUND, 2):
            break
    # An artefact no larger than the units is found as one of them, and peeled off like one.
    units = []
    for source in separator.settle(accepted):
        if pulse_rate_hz := locked_rate_hz(source.spikes, rate_hz):
            warn_of_artefact(pulse_rate_hz)
        elif is_a_unit(source, rate_hz, options) and source.excess > _EXCESS_OF_NOISE:
            units.append(source)
    return units


def is_a_unit(source: Source, rate_hz: float, options: DecompositionSettings) -> bool:
    intervals = np.diff(source.spikes)
    short, usual, long = np.quantile(intervals, [0.25, 0.5, 0.75])
    return bool(
        source.silhouette > options.min_silhouette
        and options.min_rate_hz <= rate_hz / usual <= options.max_rate_hz
        and (long - short) / usual <= options.max_irregularity
        and np.mean(intervals < usual / 2) <= _MOST_EARLY_SPIKES
    )


def distinct(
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
