"""Missing and stray values: the few are filled in and named, and the many are refused.

One warning names all repairs, and later samples keep their times. An error names the file and the
cause, and the command ends with status 2.

- NaN, text, a torn line, and a gap in a clock or counter are filled in by a straight line. More
  than 1 s in a row, or 20 % of the rows, is refused.
- A stray value is filled in too: one that lies 6 times beyond the rest of its channel, and 3 times
  beyond all others.
- Rows out of order are sorted, and repeated ones dropped.
- The parts around a restart, or a pause in XDF, are joined.
- Of a cut-off file, the whole rows are read. A cut-off archive is refused.
- A drifting clock, and a channel that is constant or only noise, get a warning.
- A last row of totals, positions in metres and a wrong number of channels are errors.

A stream cannot wait for the next sample, so each channel holds its last value, for up to 1 s. Rows
that are lost from a file without a clock, or from its end, leave no trace.
"""

import logging
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from _somatozoo.errors import InputError

log = logging.getLogger(__name__)

MOST_MISSING = 0.2  # of a file's rows, or of one channel's
_LONGEST_GAP_S = 1.0
_NAMED_REPAIRS = 3  # of one kind
_STRAY_RUN = 3  # samples; a longer excursion is a signal, unless it is stuck at one value
# A stray value is this many times farther out than the rest of its channel, and of all channels.
_BEYOND_OWN, _BEYOND_ALL = 6.0, 3.0
_BEYOND_DOUBT = 1000.0  # times its own channel's reach, whatever the others do
_MOST_STRAY_ROWS = 0.01

Fault = Callable[
    [int, int, int], str
]  # says what is at (trial, sample, channel); "" if it is named


class Patch(NamedTuple):
    """New values for some cells of a [time, channel] trial."""

    samples: np.ndarray
    channels: np.ndarray
    values: np.ndarray

    def applied(self, signals: np.ndarray) -> np.ndarray:
        patched = signals.astype(signals.dtype if signals.dtype.kind == "f" else np.float32)
        patched[self.samples, self.channels] = self.values
        return patched


def longest_gap(rate_hz: float | None) -> int:
    """Return how many samples in a row may be filled in."""
    return max(round(_LONGEST_GAP_S * (rate_hz or 100)), 5)


def warn_of_repairs(source: object, repairs: Sequence[str]) -> None:
    """Name all that was put right in one warning."""
    alike: dict[str, list[str]] = {}
    for repair in repairs:
        alike.setdefault(re.sub(r"\d+", "", repair), []).append(repair)
    said = [
        "; ".join(own[:_NAMED_REPAIRS])
        + f" (and {len(own) - _NAMED_REPAIRS} more like it)" * (len(own) > _NAMED_REPAIRS)
        for own in alike.values()
    ]
    if said:
        log.warning("%s%s", f"{source}: " if source else "", "; ".join(said))


def filled(values: np.ndarray) -> np.ndarray:
    """Return [time] values with straight lines across their NaN."""
    known = np.isfinite(values)
    if known.all():
        return values
    return np.where(
        known, values, np.interp(np.arange(len(values)), np.flatnonzero(known), values[known])
    )


def find_patches(
    trials: Callable[[int], np.ndarray],
    lengths: Sequence[int] | np.ndarray,
    rate_hz: float | None,
    fault: Fault,
) -> tuple[dict[int, Patch], list[str]]:
    """Return what mends each damaged trial, and what is to be said of it.

    `trials(k)` is [time, channel], and is read one at a time. Values are filled in along time or,
    in snapshots, with their channel's usual value.
    """
    total, snapshots = int(np.sum(lengths)), np.max(lengths) == 1
    if snapshots:  # as one recording, in which a row says nothing of its neighbours
        rows = np.concatenate([trials(k) for k in range(total)])
        patches, notes = _find(lambda _: rows, [total], None, lambda _, k, c: fault(k, 0, c), True)
        sample, channel, value = patches.get(0, Patch(*np.zeros((3, 0), int)))
        return {
            int(k): Patch(0 * sample[sample == k], channel[sample == k], value[sample == k])
            for k in np.unique(sample)
        }, notes
    return _find(trials, lengths, rate_hz, fault, False)


def _find(
    trials: Callable[[int], np.ndarray],
    lengths: Sequence[int] | np.ndarray,
    rate_hz: float | None,
    fault: Fault,
    snapshots: bool,
) -> tuple[dict[int, Patch], list[str]]:
    total = int(np.sum(lengths))
    most_rows = int(np.clip(_MOST_STRAY_ROWS * total, 5, 250))
    extremes = _Extremes(map(trials, range(len(lengths))), most_rows + 1)
    low, high = extremes.sound_range() if total > 4 * most_rows else (-np.inf, np.inf)
    suspect = extremes.has_holes | ((extremes.lowest < low) | (extremes.highest > high)).any(1)
    strays = {
        int(k): _strays(trials(int(k)), low, high, snapshots) for k in np.flatnonzero(suspect)
    }
    if sum(own.any(1).sum() for own in strays.values()) > most_rows:  # then they are the signal
        strays = {trial: np.zeros_like(own) for trial, own in strays.items()}

    patches: dict[int, Patch] = {}
    firsts: dict[str, str] = {}
    counts, lost = {"stray": 0, "missing": 0}, np.zeros(extremes.lowest.shape[1])
    for trial, stray in strays.items():
        signals = trials(trial)
        holes = ~np.isfinite(signals)
        for kind, cells in (("stray", stray), ("missing", holes)):
            for sample in np.flatnonzero(cells.any(1)).tolist():
                if said := fault(trial, sample, int(cells[sample].argmax())):
                    firsts.setdefault(kind, said)
                    counts[kind] += 1
        bad, lost = holes | stray, lost + holes.sum(0)
        sample, channel = bad.nonzero()
        values = np.zeros(len(sample))
        for own in np.unique(channel).tolist():
            column = np.where(bad[:, own], np.nan, signals[:, own])
            start, run = _longest_run(bad[:, own])
            too_many = lost[own] > (0.02 if snapshots else MOST_MISSING) * total or 2 * bad[
                :, own
            ].sum() > len(bad)
            if holes[:, own].any() and (too_many or (run > longest_gap(rate_hz) and not snapshots)):
                said = (
                    fault(trial, start, own) or firsts.get("missing") or f"trial {trial} has gaps"
                )
                count = int(bad[:, own].sum())
                many = f"; {count} of this channel's {len(bad)} values are missing: too many"
                raise InputError(f"{said}, where a number is needed" + many * (count > 1))
            values[channel == own] = (
                np.nanmedian(column) if snapshots else filled(column)[bad[:, own]]
            )
        if len(sample):
            patches[trial] = Patch(sample, channel, values)
    by = "its channel's usual value" if snapshots else "a line between its neighbours"
    words = {
        "stray": f", a stray value that is replaced by {by}",
        "missing": f", and is replaced by {by}",
    }
    return patches, [
        first + words[kind] + f" ({counts[kind]} rows have such values)" * (counts[kind] > 1)
        for kind, first in firsts.items()
    ]


class _Extremes:
    """The `kept` lowest and highest values of each channel, gathered a trial at a time."""

    def __init__(self, trials: Iterable[np.ndarray], kept: int) -> None:
        lowest, highest, holes, middles = [], [], [], []
        self._kept, self._ends = kept, []
        for signals in trials:
            sound = np.isfinite(signals)
            holes.append(not sound.all())
            if holes[-1]:
                known = np.where(sound, signals, np.nan)
                known[:, ~sound.any(0)] = 0
                signals = np.where(sound, signals, np.nanmedian(known, 0))
            lowest.append(signals.min(0))
            highest.append(signals.max(0))
            middles.append(np.median(signals[:: len(signals) // 100 + 1], 0))
            self._ends.append(self._outermost(signals))
            if sum(map(len, self._ends)) > 8 * kept:
                self._ends = [self._outermost(np.concatenate(self._ends))]
        self.lowest, self.highest, self.has_holes = map(np.array, (lowest, highest, holes))
        self._middle = np.median(middles, 0)

    def _outermost(self, values: np.ndarray) -> np.ndarray:
        if len(values) <= 2 * self._kept:
            return values
        ordered = np.partition(values, [self._kept, len(values) - self._kept - 1], 0)
        return np.concatenate([ordered[: self._kept], ordered[-self._kept :]])

    def sound_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each channel's limits. Strays lie beyond a wide empty stretch."""
        far = np.sort(np.abs(np.concatenate(self._ends) - self._middle), 0)[-self._kept :]
        jumps = (far[1:] > _BEYOND_OWN * far[:-1]) & (far[:-1] > 0)
        own = np.where(jumps.any(0), far[jumps.argmax(0), np.arange(far.shape[1])], far[-1])
        # The lowest jump of a channel that hardly moves may be a light touch.
        reach = np.maximum(
            _BEYOND_OWN * own,
            np.minimum(_BEYOND_ALL * own.max(), np.where(own > 0, _BEYOND_DOUBT * own, np.inf)),
        )
        are_counts = (far % 1 == 0).all() and self.lowest.min() == 0 and own.max() <= 3
        reach = np.maximum(reach, 255 * are_counts) if own.any() else np.full_like(reach, np.inf)
        return self._middle - reach, self._middle + reach


def _strays(
    signals: np.ndarray, low: np.ndarray | float, high: np.ndarray | float, snapshots: bool
) -> np.ndarray:
    outside = np.isfinite(signals) & ((signals < low) | (signals > high))
    for channel in () if snapshots else np.flatnonzero(outside.any(0)):
        edges = np.flatnonzero(np.diff(outside[:, channel], prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            is_signal = stop - start > _STRAY_RUN and np.ptp(signals[start:stop, channel]) > 0
            if is_signal or stop - start == len(signals):
                outside[start:stop, channel] = False
    return outside


def _longest_run(marks: np.ndarray) -> tuple[int, int]:
    """Return where it starts, and its length."""
    starts, stops = np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2).T
    longest = (stops - starts).argmax()
    return int(starts[longest]), int(stops[longest] - starts[longest])
