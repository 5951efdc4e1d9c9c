"""From a table's clocks to its rate, and to the place of each row among evenly spaced samples.

A clock is dates, times of day, Unix times or a time column. A header such as `Sample rate [Hz] 100`
gives the rate too. A time column without a unit gets the one that gives 5 to 4900 Hz, and the log
says which. A serial monitor's times of arrival give no rate. A `--rate-hz` that contradicts the
file is refused.

Signals at another rate than the model's, or than that of files joined with them, are resampled by
taking the newest sample. Counts of events are added up, and EMG is filtered.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from _somatozoo.errors import InputError
from datamodules.clock import UNITS_S, Clock, read_clocks
from datamodules.rates import SAME_RATE
from datamodules.repair import MOST_MISSING, longest_gap
from datamodules.tables import Table

log = logging.getLogger(__name__)

_UNSTEADY_GAP = 3  # steps of a clock that jitters or is coarse; a shorter one says nothing
_LARGEST_DRIFT_S = 0.1  # of a row's time from an even clock's, beyond such a gap
_STRAY_STEPS = 50  # a time this far from both of its neighbours is garbled
_USUAL_RATES_HZ = (5.0, 4900.0)  # narrower than a factor of 1000, so that only one unit fits
_SLOWEST_HZ = 2.0  # slower stamps are more likely those of snapshots


class Timing(NamedTuple):
    rate_hz: float | None
    samples: list[np.ndarray]  # each trial's row for each sample; -1 where that is missing
    repairs: list[str]
    times_s: np.ndarray | None = None  # [row], on the clock that gave the rate


def read_timing(
    table: Table,
    columns: list[int],
    trials: Sequence[np.ndarray],
    given_hz: float | None = None,
    stated_hz: float | None = None,
) -> Timing:
    """Put each trial's rows in order, and leave room for those that are missing.

    Args:
        columns: the table's bookkeeping columns.
        trials: each trial's rows.
        given_hz: the user's rate, which shows the unit of a clock that names none.
        stated_hz: that of a column 'rate_hz'.
    """
    stated_hz, repairs = stated_hz or table.rate_hz, [*table.repairs]
    repairs += [f"{tear.fault.partition(':')[0]}, and is left out" for tear in table.tears]
    if len(table.tears) > MOST_MISSING * (len(table.tears) + len(table.values)):
        raise _too_torn(table)
    clocks = read_clocks(table, columns) if max(map(len, trials)) > 1 else []
    moving = [each for each in clocks if np.nan_to_num(_steps(each.ticks, trials)).any()]
    if not moving and not stated_hz and any(each.names_its_unit for each in clocks):
        raise InputError("the time never advances; remove that column and give the rate instead")
    moving = [_with_a_unit(each, trials, given_hz or stated_hz) for each in moving]
    moving = [
        each for each in moving if given_hz or stated_hz or not _is_of_snapshots(each, trials)
    ]
    if not moving:
        return Timing(stated_hz, _around_tears(table, trials, given_hz or stated_hz), repairs)

    # The steadiest clock shows missing rows best.
    moving.sort(
        key=lambda each: (round(_usual_step(_steps(each.ticks, trials))[1], 1), not each.tick_s)
    )
    timed = next((each for each in moving if each.tick_s), None)
    nominal_hz = given_hz or stated_hz
    if timed and timed.tick_s:
        nominal_hz = 1 / (_usual_step(_steps(timed.ticks, trials))[0] * timed.tick_s)
    try:
        samples = _even_samples(table, moving[0], trials, nominal_hz, repairs)
    except InputError as error:
        if moving[0].tick_s:
            raise
        # A counter, or a clock of an unknown unit, may mean something else.
        log.warning(
            "column %d, %s. The rows are taken as evenly spaced", moving[0].column + 1, error
        )
        samples = _around_tears(table, trials, nominal_hz)
    if not (timed and timed.tick_s):
        return Timing(stated_hz, samples, repairs)
    times_s = timed.ticks * timed.tick_s
    rate_hz, margin = _measured_rate_hz(table, times_s, samples)
    if stated_hz and abs(rate_hz / stated_hz - 1) > margin:
        repairs.append(
            f"it states {stated_hz:g} Hz, but its times give {rate_hz:g} Hz, which is used"
        )
    elif stated_hz:
        rate_hz = stated_hz
    if given_hz and not timed.names_its_unit and abs(rate_hz / given_hz - 1) <= margin:
        rate_hz = stated_hz or given_hz  # stamps of arrival are less exact than the user's word
    return Timing(rate_hz, samples, repairs, times_s)


def _steps(ticks: np.ndarray, trials: Sequence[np.ndarray]) -> np.ndarray:
    steps = np.concatenate([np.diff(ticks[rows]) for rows in trials])
    return steps[np.isfinite(steps)]


def _usual_step(steps: np.ndarray) -> tuple[float, float]:
    """Return a clock's step from row to row, and its jitter as a fraction of that."""
    if not (steps > 0).any():
        return 1.0, 1.0
    tick = float(np.median(steps[steps > 0]))
    plain = steps[(steps >= 0) & (steps < 1.5 * tick)]
    multiples = steps[steps > 0] / plain[plain > 0].mean()
    jitter = float(np.quantile(np.abs(multiples - multiples.round().clip(min=1)), 0.9))
    if jitter < 0.25 and (steps == 0).mean() < 0.2:
        return float(plain[plain > 0].mean()), jitter
    # A coarse clock, or one that stamps rows as they arrive, is right only on average.
    return float(
        steps[(steps >= 0) & (steps <= np.quantile(steps, 0.999, method="higher"))].mean()
    ), 1.0


def _with_a_unit(clock: Clock, trials: Sequence[np.ndarray], rate_hz: float | None) -> Clock:
    """A time column that names no unit has the one that fits the rate, or gives a usual rate."""
    steps = _steps(clock.ticks, trials)
    if clock.tick_s or clock.is_counter or np.count_nonzero(steps) < 10:
        return clock
    step = _usual_step(steps)[0]
    low_hz, high_hz = (
        (rate_hz * (1 - SAME_RATE), rate_hz * (1 + SAME_RATE)) if rate_hz else _USUAL_RATES_HZ
    )
    for unit, tick_s in UNITS_S.items():
        if low_hz <= 1 / (step * tick_s) <= high_hz and (rate_hz or unit != "days" or step < 1e-6):
            if not rate_hz:
                log.log(
                    logging.INFO if unit == "s" else logging.WARNING,
                    "column %d names no unit of time; it is taken to be in %s, which gives %.4g Hz",
                    *(clock.column + 1, unit, 1 / (step * tick_s)),
                )
            # With a rate, the unit is only needed to judge a gap by.
            return clock._replace(tick_s=1 / (step * rate_hz) if rate_hz else tick_s)
    if rate_hz:
        log.warning(
            "column %d moves by %.3g a row, which does not fit %g Hz. Is the rate another?",
            *(clock.column + 1, step, rate_hz),
        )
    return clock


def _is_of_snapshots(clock: Clock, trials: Sequence[np.ndarray]) -> bool:
    if clock.names_its_unit or not clock.tick_s:
        return False
    return _usual_step(_steps(clock.ticks, trials))[0] * clock.tick_s > 1 / _SLOWEST_HZ


def _around_tears(
    table: Table, trials: Sequence[np.ndarray], rate_hz: float | None
) -> list[np.ndarray]:
    """Without a clock, a torn line is taken to have held as many samples as its length says."""
    lost = np.zeros(len(table.values) + 1, int)
    for tear in table.tears:
        lost[tear.row] += tear.samples
    lost[0] *= len(trials) == 1
    if lost[:-1].max() > longest_gap(rate_hz):
        raise _too_torn(table)
    if len(trials) == 1:
        return [_spaced(trials[0], lost[trials[0]])]
    return [_spaced(rows, np.r_[0, lost[rows[1:]]]) for rows in trials]


def _too_torn(table: Table) -> InputError:
    count = len(table.tears)
    return InputError(table.tears[0].fault + f" ({count} lines are torn: too many)" * (count > 1))


def _spaced(rows: np.ndarray, missing_before: np.ndarray) -> np.ndarray:
    samples = np.full(len(rows) + missing_before.sum(), -1)
    samples[np.arange(len(rows)) + missing_before.cumsum()] = rows
    return samples


def _even_samples(
    table: Table,
    clock: Clock,
    trials: Sequence[np.ndarray],
    rate_hz: float | None,
    repairs: list[str],
) -> list[np.ndarray]:
    ticks = clock.ticks
    notes: list[str] = []
    scale, unit = (clock.tick_s, " s") if clock.tick_s else (1, "")
    step, _ = _usual_step(forwards := _steps(ticks, trials))
    if (forwards < 0).mean() > 0.4 and len(forwards) > 3:
        row = next(own[1:][back][0] for own in trials if (back := np.diff(ticks[own]) < 0).any())
        raise InputError(f"{table.place(row)}: the time moves backwards, as in many other rows")
    runs = [_in_order(table, ticks, rows, step, notes) for rows in trials]
    all_steps = _steps(ticks, [run for own in runs for run in own])
    step, jitter = _usual_step(all_steps)
    tick = max(float(np.median(all_steps[all_steps > 0])), step) if all_steps.any() else step
    missing = [[_missing_before(ticks[run], step, tick, jitter) for run in own] for own in runs]
    rows, lost = (np.concatenate([x for own in each for x in own]) for each in (runs, missing))

    def moves(sample: int) -> str:
        moved = (ticks[rows[sample]] - ticks[rows[max(sample - 1, 0)]]) * scale
        usual = f"where {step * scale:g}{unit} is usual"
        return f"{table.place(rows[sample])}: the time moves by {moved:g}{unit}, {usual}"

    if len(rows) < (1 - MOST_MISSING) * sum(map(len, trials)) or (all_steps <= 0).all():
        raise InputError(
            f"{notes[0] if notes else 'the time never advances'}, and too many rows are like it"
        )
    if lost.max() > longest_gap(rate_hz) or (
        lost.sum() > MOST_MISSING * (len(rows) + lost.sum()) and lost.max() >= _UNSTEADY_GAP
    ):
        raise InputError(
            f"{moves(int(lost.argmax()))}. {lost.sum()} samples are missing, which is too many to "
            "fill in; split the recording there"
        )
    first = 0
    for own in missing:
        gaps = np.concatenate(own)
        if gaps.sum() > len(gaps):
            raise InputError(
                f"{moves(first + int(gaps.argmax()))}, so most of this trial is missing"
            )
        first += len(gaps)
    if lost.sum() > MOST_MISSING * (len(rows) + lost.sum()):
        notes.append(
            f"{moves(int((lost > 0).argmax()))}; such steps are many, so the mean rate is used"
        )
        missing = [[0 * each for each in own] for own in missing]
    elif lost.any():
        notes.append(
            f"{lost.sum()} missing sample{'s' * int(lost.sum() > 1)} filled in "
            f"({moves(int((lost > 0).argmax()))})"
        )
    repairs += notes
    return [
        np.concatenate([_spaced(*each) for each in zip(*own, strict=True)])
        for own in zip(runs, missing, strict=True)
    ]


def _in_order(
    table: Table, ticks: np.ndarray, rows: np.ndarray, step: float, notes: list[str]
) -> list[np.ndarray]:
    """Return a trial's rows by their times, in a run for each start of the clock."""
    sound = np.isfinite(ticks[rows])
    if (np.diff(ticks[rows]) > 0).all() and sound.all():
        return [rows]
    if sound.sum() >= 5:
        lag = ticks[rows[sound]] / step - np.flatnonzero(sound)
        usual = np.median(sliding_window_view(np.pad(lag, 2, "reflect"), 5), 1)
        # A coarse clock lags by up to one of its ticks.
        forwards = np.diff(lag)[np.diff(lag) > -1]
        reach = _STRAY_STEPS + 2 * (np.median(forwards) if len(forwards) else 0)
        sound[sound] = np.abs(lag - usual) <= reach
    if not sound.any():
        return [rows]
    notes += [f"{table.place(row)} has no sound time, and is left out" for row in rows[~sound]]
    rows = rows[sound]
    times, starts = ticks[rows], [0]
    for back in (np.flatnonzero(np.diff(times) < 0) + 1).tolist():
        first = max(starts[-1], back - 1000)
        nearest = first + int(np.abs(times[first:back] - times[back]).argmin())
        apart = abs(times[nearest] - times[back]) / step
        fills_a_gap = apart > 0.6 and times[back] > times[first]
        # A recording that starts anew at rest may repeat its first few rows, but not all of them.
        again = np.arange(min(back - nearest, len(rows) - back))
        again = again[times[nearest + again] == times[back + again]]
        sent_again = (
            not apart
            and len(again) <= max(MOST_MISSING * len(rows), _UNSTEADY_GAP)
            and _same(table, rows[nearest + again], rows[back + again]).all()
        )
        if fills_a_gap or sent_again or times[back - 1] - times[back] <= _UNSTEADY_GAP * step:
            notes.append(f"{table.place(rows[back])} is out of order, and is put in its place")
        else:
            notes.append(
                f"the time starts anew at {table.place(rows[back])}, and is taken to go on"
            )
            starts.append(back)
    runs = []
    for run in np.split(rows, starts[1:]):
        run = run[np.argsort(ticks[run], kind="stable")]
        at_once = np.flatnonzero(np.diff(ticks[run]) == 0)
        # If a repeated time often comes with new values, the clock is merely coarse.
        twice = at_once[_same(table, run[at_once], run[at_once + 1])] + 1
        twice = twice if len(twice) == len(at_once) and 2 * len(twice) < len(run) else twice[:0]
        notes += [f"{table.place(row)} repeats a row, and is left out" for row in run[twice]]
        runs.append(np.delete(run, twice))
    return runs


def _same(table: Table, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.isclose(table.values[rows], table.values[others], 0, 0, equal_nan=True).all(1)


def _missing_before(times: np.ndarray, step: float, tick: float, jitter: float) -> np.ndarray:
    """Return how many samples are missing before each row of a run."""
    steps, missing = np.diff(times), np.zeros(len(times), int)
    if jitter < 1:
        gaps = np.flatnonzero(steps > 1.5 * step)
    else:  # rows that arrive in bursts pause between them
        pauses = steps[steps > _UNSTEADY_GAP * tick]
        usual = float(np.median(pauses)) if len(pauses) > 0.01 * len(steps) + 3 else tick
        gaps = np.flatnonzero(steps > _UNSTEADY_GAP * usual)
    lag = times / step - np.arange(len(times))
    reach = 8 + math.ceil(2 * tick / step)
    for gap in gaps:
        # A stamp can come late but not early, so only a lag that stays shows a loss.
        before = lag[gap] if jitter < 1 else lag[max(gap - reach, 0) : gap + 1].min()
        lost = min(lag[gap + 1 : gap + reach].min() - before, 1e12)
        missing[gap + 1] = max(round(lost), 0) if math.isfinite(lost) else 0
    return missing


def _measured_rate_hz(
    table: Table, times_s: np.ndarray, samples: list[np.ndarray]
) -> tuple[float, float]:
    """Return the mean rate, and the fraction of it by which the true one may differ."""
    runs = []  # of (samples, rows), between the clock's starts
    for own in samples:
        known = np.flatnonzero((own >= 0) & np.isfinite(times_s[own]))
        for run in np.split(known, np.flatnonzero(np.diff(times_s[own[known]]) < 0) + 1):
            ticks = np.flatnonzero(np.diff(times_s[own[run]])) + 1
            # A coarse clock is exact only where it moves on.
            run = run[ticks] if 2 <= len(ticks) < len(run) / 4 else run
            runs += [(run, own[run])] * (len(run) > 1)
    steps_s = _steps(times_s, [rows for _, rows in runs] or [np.zeros(0, int)])
    if not steps_s.sum() > 0:
        raise InputError("the time never advances; remove that column and give the rate instead")
    step_s = steps_s.sum() / sum(np.ptp(run) for run, _ in runs)
    tick_s = min(steps_s.max(), _UNSTEADY_GAP * np.median(steps_s[steps_s > 0]))
    for run, rows in runs:
        lasts_s, expected_s = np.ptp(times_s[rows]), np.ptp(run) * step_s
        if abs(lasts_s - expected_s) > 2 * (SAME_RATE * expected_s + tick_s):
            log.warning(
                "%s: this trial lasts %g s, not the %g s of the table's mean rate, which is "
                "used. Trials at different rates need a file each",
                *(table.place(rows[0]), lasts_s, expected_s),
            )
            break
        drift_s = np.abs(times_s[rows] - np.interp(run, run[[0, -1]], times_s[rows[[0, -1]]]))
        if drift_s.max() > _LARGEST_DRIFT_S + _UNSTEADY_GAP * tick_s:
            log.warning(
                "%s is %.3g s from where an even clock puts it, and an even one is used. "
                "Does the rate change, or were samples dropped?",
                *(table.place(rows[drift_s.argmax()]), drift_s.max()),
            )
            break
    return float(f"{1 / step_s:.6g}"), SAME_RATE + tick_s * len(runs) / steps_s.sum()
