"""The named arrays that a user's data consists of.

They are saved in an `.npz`, `.h5` or `.mat` file, or as one `.npy` or CSV file each in a folder. A
`.mat` file may hold one struct of arrays, but no `string`, `categorical` or `table`.

- `signals`: [trial, time, channel], or snapshots [trial, channel], in the sensor's own unit. They
  may count the events in each bin.
- `rate_hz`: one number, which snapshots do without. `--data.rate_hz` gives it too.
- `event_times_s`, `event_channels`, `event_trials`: [event], in place of `signals`. `rate_hz` then
  sets the bins. Numbers count from 0, and times from each trial's start. Without `lengths`, every
  trial lasts as long as the longest.
- `labels`: [trial], numbers or names, for a classifier.
- `targets`: [trial], [trial, k] or [trial, time, k], for a regressor. `target_names` is [k].
- `positions_mm`: for a skin, [trial, 2], or [trial, contact, 2] padded with NaN. They lie along the
  surface, so unroll a curved skin first.
- `force_n`: [trial, time], for a skin. Without it, contact is inferred from the signals.
- `sensor_positions_mm`: [channel, 2], for figures, the centroid baseline and the cuneate network.
- `lengths`: [trial], the samples before the padding. Padding with NaN does as well, and neither
  affects a result.
- `split`: [trial]; 0 trains, 1 validates and 2 tests.
- `groups`: [trial], such as the person or the day.
- `channel_names`: [channel].
"""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from _somatozoo.errors import InputError
from _somatozoo.events import Events
from datamodules.channels import channel_names
from datamodules.rates import agreed_rate
from datamodules.repair import Fault, Patch, find_patches, warn_of_repairs
from datamodules.splits import read_split
from datamodules.store import LazyTrials
from datamodules.trials import PerTrial, Trials, binned, samples_of
from datamodules.values import check_finite, numeric, scalar, texts

log = logging.getLogger(__name__)

LABEL_NAMES = ("labels", "label")
EVENT_NAMES = ("event_times_s", "event_channels", "event_trials")
_SHARED = ("signals", "rate_hz", "lengths", "split", "groups", "channel_names")
_MOST_EVENT_NUMBERS = {"event_channels": 100_000, "event_trials": 10_000_000}
_MOST_BINS = 100_000_000  # of one trial, over all channels


class Form(NamedTuple):
    """The arrays that a kind of data has. Any others in a file are left alone."""

    names: tuple[str, ...]
    # Labelled signals with two axes are snapshots [trial, channel], or else [trial, time].
    snapshots: bool = True


PRESSES = Form((*_SHARED, "positions_mm", "force_n", "sensor_positions_mm"))
# MATLAB drops the last axis of a sensor with one channel.
SLIDES = Form((*_SHARED, *LABEL_NAMES, "remove_offset"), snapshots=False)
GENERAL = Form((*SLIDES.names, *EVENT_NAMES, "targets", "target_names"))


class Origin(NamedTuple):
    """What a table adds to its arrays, under the name "origin"."""

    fault: Fault | None = None  # names a cell by its line
    repairs: Sequence[str] = ()
    layout: Mapping[str, Any] = MappingProxyType({})
    as_written: list[np.ndarray] | None = None  # each trial's rows, if they had to be moved


def trials_from(
    arrays: Mapping[str, Any], form: Form, rate_hz: float | None = None, source: object = ""
) -> Trials:
    """Return the trials of these arrays, with any small damage mended.

    `rate_hz` is the user's, which a stated one must match. `source` is named in the warning.
    """
    origin = own if isinstance(own := arrays.get("origin"), Origin) else Origin()
    given = {name: arrays[name] for name in form.names if arrays.get(name) is not None}
    stated_hz = scalar("rate_hz", given["rate_hz"]) if "rate_hz" in given else None
    known: dict[str, Any] = {
        "positions_mm": _positions(given["positions_mm"]) if "positions_mm" in given else None,
        "labels": next((_labels(name, given[name]) for name in LABEL_NAMES if name in given), None),
        "targets": _over_time("targets", given["targets"]) if "targets" in given else None,
    }
    counts = {
        name.removesuffix("_mm"): len(each) for name, each in known.items() if each is not None
    }
    if given.keys() & EVENT_NAMES:
        # Events can be binned at any rate, but lengths and targets count stated bins.
        bins_hz, stated_hz = (agreed_rate(None, each) for each in (rate_hz or stated_hz, stated_hz))
        trials = binned(_events(given, stated_hz or bins_hz, counts, known["targets"]), bins_hz)
    elif "signals" in given:
        trials = _from_signals(given, agreed_rate(stated_hz, rate_hz), counts, form)
    else:
        raise InputError(f"there is no array 'signals'; found: {', '.join(arrays) or 'nothing'}")
    if "targets" in given:
        known |= _targets(known["targets"], given.get("target_names"), trials)
    if "groups" in given and (form is GENERAL or np.size(given["groups"]) == len(trials)):
        known["groups"] = np.array(_labels("groups", given["groups"]))
        _require_shape("groups", known["groups"], (len(trials),), "[trial]")
    if "force_n" in given and not trials.are_snapshots:
        known["force_n"] = _force(given["force_n"], trials)
    if "sensor_positions_mm" in given:
        known["sensor_positions_mm"] = sensors_mm = numeric(
            "sensor_positions_mm", given["sensor_positions_mm"]
        )
        _require_shape("sensor_positions_mm", sensors_mm, (trials.channels, 2), "[channel, 2]")
        check_finite("'sensor_positions_mm'", sensors_mm, ("channel",))
    trials = dataclasses.replace(
        trials,
        layout=dict(origin.layout),
        split=read_split(given["split"], len(trials)) if "split" in given else None,
        remove_offset=bool(scalar("remove_offset", given.get("remove_offset", 0))),
        channel_names=channel_names(given.get("channel_names"), trials.channels),
        **known,
    )
    return trials if trials.events else _mended(trials, origin, source)


def _mended(trials: Trials, origin: Origin, source: object) -> Trials:
    def written(trial: int) -> np.ndarray:
        return trials.signals[trial][: trials.lengths[trial]]

    def fault(trial: int, sample: int, channel: int) -> str:
        value = written(trial)[sample, channel]
        found = (
            "NaN" if np.isnan(value) else "an infinite value" if np.isinf(value) else f"{value:g}"
        )
        place = f"sample {sample}, channel {channel} (counted from 0)"
        return f"trial {trial} of 'signals' has {found} at {place}"

    def with_its_trial(trial: int, sample: int, channel: int) -> str:
        said = origin.fault(trial, sample, channel) if origin.fault else ""
        return f"in trial {trial} (counted from 0), {said}" if said and len(trials) > 1 else said

    named = with_its_trial if origin.fault else fault
    patches, repairs = find_patches(written, trials.lengths, trials.rate_hz, named)
    warn_of_repairs(source, [*origin.repairs, *repairs])
    if not patches and origin.as_written is None:
        return trials
    rows = origin.as_written or trials.signals
    lengths = (
        trials.lengths if origin.as_written is None else np.array([*map(len, origin.as_written)])
    )
    before = Trials(rows, lengths, trials.rate_hz, channel_names=trials.channel_names)
    shape = (len(trials), trials.samples, trials.channels)
    signals = LazyTrials(shape, partial(_patched, trials.signals, patches))
    return dataclasses.replace(trials, signals=signals, unrepaired=before)


def _patched(signals: PerTrial, patches: Mapping[int, Patch], trial: int) -> np.ndarray:
    return patches[trial].applied(signals[trial]) if trial in patches else signals[trial]


def _require_shape(name: str, values: Any, shape: tuple[int, ...], axes: str) -> None:
    if values.shape != shape:
        raise InputError(f"'{name}' must be {axes}, here {list(shape)}; it is {list(values.shape)}")


def _over_time(name: str, values: Any) -> PerTrial:
    """An array, or a list of [time, k] arrays of any lengths, as from a MATLAB cell array."""
    if not (isinstance(values, list) and values and all(np.ndim(each) == 2 for each in values)):
        return values if isinstance(values, LazyTrials) else np.atleast_1d(numeric(name, values))
    trials = [numeric(name, each) for each in values]
    if len({each.shape[1] for each in trials}) > 1 or not all(each.size for each in trials):
        raise InputError(f"each trial of '{name}' must be [time, channel], with equal channels")
    return trials


def _from_signals(
    given: Mapping[str, Any], rate_hz: float | None, counts: Mapping[str, int], form: Form
) -> Trials:
    """`counts` are the numbers of labels, positions or targets."""
    signals = _over_time("signals", given["signals"])
    shape = [len(signals)] if isinstance(signals, list) else list(signals.shape)
    if not isinstance(signals, list) and (signals.ndim not in (2, 3) or 0 in shape):
        other = " or snapshots [trial, channel]" * form.snapshots
        raise InputError(f"'signals' must be [trial, time, channel]{other}, not {shape}")
    if isinstance(signals, np.ndarray) and signals.ndim == 2:
        count = max(counts.values(), default=0)
        if not count or (count == 1 and (rate_hz or not form.snapshots)):
            signals = signals[None]
        else:
            signals = signals[:, None] if form.snapshots else signals[..., None]
            if rate_hz and form is GENERAL:
                log.warning(
                    "'signals' is %s, and so is read as snapshots [trial, channel], which have no "
                    "rate. Trials over time are [trial, time, channel]",
                    shape,
                )
    for name, count in counts.items():
        if count != len(signals):
            hint = " Put the trial axis first." * (count in shape)
            raise InputError(f"'signals' is {shape}, but there are {count} {name}.{hint}")
    room = [len(each) for each in signals] if isinstance(signals, list) else signals.shape[1]
    if "lengths" in given:
        lengths = _lengths(given["lengths"], len(signals), room)
    else:
        lengths = np.array([_before_nan_padding(signals[k]) for k in range(len(signals))])
    return Trials(
        signals, lengths, None if form.snapshots and samples_of(signals) == 1 else rate_hz
    )


def _lengths(values: Any, trials: int, room: Any) -> np.ndarray:
    lengths = numeric("lengths", values).ravel()
    if len(lengths) != trials:
        raise InputError(f"'lengths' has {len(lengths)} entries for {trials} trials")
    if (wrong := ~((lengths >= 1) & (lengths <= room) & (lengths == np.round(lengths)))).any():
        raise InputError(
            f"'lengths' is {lengths[wrong.argmax()]:g} for trial {wrong.argmax()}; it must be "
            f"a whole number of samples from 1 to {np.max(room)}"
        )
    return lengths.astype(int)


def _events(
    given: Mapping[str, Any], rate_hz: float | None, counts: Mapping[str, int], targets: Any
) -> list[Events]:
    if "signals" in given:
        raise InputError("there are both 'signals' and events; give one or the other")
    for name in (name for name in EVENT_NAMES[:2] if name not in given):
        raise InputError(f"events need the array '{name}' too")
    times_s = numeric("event_times_s", given["event_times_s"]).ravel()
    check_finite("'event_times_s'", times_s, ("event",))
    if not len(times_s) or times_s.min() < 0:
        raise InputError("'event_times_s' must not be empty, and counts from each trial's start")
    channels, trials = (_event_numbers(name, given, len(times_s)) for name in EVENT_NAMES[1:])
    count = max(counts.values(), default=np.size(given.get("lengths", ())) or trials.max() + 1)
    width = np.size(given.get("channel_names", ())) or channels.max() + 1
    for name, numbers, limit in (("trials", trials, count), ("channels", channels, width)):
        if numbers.max() >= limit:
            raise InputError(
                f"'event_{name}' goes up to {numbers.max()}, but there are {limit} {name}, "
                "counted from 0"
            )
    if times_s.max() * (rate_hz or 1) * width > _MOST_BINS:
        raise InputError(f"a trial has an event at {times_s.max():g} s: are the times in seconds?")
    durations_s: list[float | None] = [None] * count
    if rate_hz and "lengths" in given:
        durations_s = (_lengths(given["lengths"], count, _MOST_BINS // width) / rate_hz).tolist()
    elif rate_hz and (isinstance(targets, list) or np.ndim(targets) == 3):
        durations_s = [len(each) / rate_hz for each in targets]
    if late := int((times_s > np.array(durations_s, float)[trials]).sum()):
        log.warning(
            "%d of %d events come after their trial's end, and are left out", late, len(times_s)
        )
    order = np.lexsort((times_s, trials))
    parts = np.split(order, np.searchsorted(trials[order], np.arange(1, count)))
    lists = zip(parts, durations_s, strict=True)
    return [Events(times_s[own], channels[own], int(width), end_s) for own, end_s in lists]


def _event_numbers(name: str, given: Mapping[str, Any], events: int) -> np.ndarray:
    numbers, most = (
        numeric(name, given.get(name, np.zeros(events))).ravel(),
        _MOST_EVENT_NUMBERS[name],
    )
    _require_shape(name, numbers, (events,), "[event]")
    if not ((numbers >= 0) & (numbers < most) & (numbers == numbers.round())).all():
        raise InputError(f"'{name}' must be whole numbers from 0 to {most - 1}")
    return numbers.astype(int)


def _targets(targets: PerTrial, names: Any, trials: Trials) -> dict[str, Any]:
    """Targets as [trial, k] or [trial, time, k], with their names."""
    names, has_axis = None if names is None else texts(names), True
    if isinstance(targets, np.ndarray):
        # MATLAB drops the last axis of one target over time.
        over_time = (
            targets.shape[1:] == (trials.samples,) and len(names or "k") == 1 < trials.samples
        )
        has_axis = targets.ndim > 1 and not over_time
        if trials.events and not names and targets.ndim == 2 and has_axis and targets.shape[1] > 15:
            log.warning(
                "'targets' is taken as %d targets for each trial. One target over time is "
                "[trial, time, 1]",
                targets.shape[1],
            )
        targets = targets if has_axis else targets[..., None]
        if targets.ndim > 3 or not targets.size:
            raise InputError(
                f"'targets' must be [trial, k] or [trial, time, k], not {list(targets.shape)}"
            )
    for trial, length in enumerate(trials.lengths):
        own, room = targets[trial], (length, trials.samples)
        if own.ndim == 2 and len(own) not in room:
            raise InputError(
                f"trial {trial} has {length} samples, but {len(own)} rows of 'targets'"
            )
        check_finite(
            f"trial {trial} of 'targets'", own[:length] if own.ndim == 2 else own, ("row",)
        )
    width = targets[0].shape[-1]
    names = names or (["target"] if width == 1 else [f"target_{k}" for k in range(width)])
    if len(set(names)) != len(names) or len(names) != width:
        raise InputError(f"'target_names' must be {width} different names, one for each target")
    return {"targets": targets, "target_names": names, "target_axis": has_axis}


def _force(values: Any, trials: Trials) -> PerTrial:
    if isinstance(values, list) and [np.shape(each) for each in values] == [
        (n,) for n in trials.lengths
    ]:
        return [numeric("force_n", each) for each in values]
    force_n = (
        values if isinstance(values, LazyTrials) else np.atleast_2d(numeric("force_n", values))
    )
    _require_shape("force_n", force_n, (len(trials), trials.samples), "[trial, time]")
    return force_n


def _positions(values: Any) -> np.ndarray:
    positions_mm = np.atleast_2d(numeric("positions_mm", values))
    if positions_mm.ndim > 3 or positions_mm.shape[-1] != 2 or not positions_mm.size:
        raise InputError(
            f"'positions_mm' must be [trial, 2], millimetres along the surface (unroll a curved "
            f"skin first); it is {list(positions_mm.shape)}"
        )
    positions_mm = positions_mm.reshape(len(positions_mm), -1, 2)
    padding = np.isnan(positions_mm).all(2, keepdims=True)
    padding[:, 0] = False
    check_finite("'positions_mm'", np.where(padding, 0, positions_mm), ("trial",))
    return positions_mm


def _before_nan_padding(signals: np.ndarray) -> int:
    filled = np.flatnonzero(~np.isnan(signals).all(1))
    return int(filled[-1]) + 1 if len(filled) else len(signals)


def _labels(name: str, values: Any) -> list[str]:
    """Numbers or names, as text: 3, 3.0 and '3' are one class."""
    array = np.atleast_1d(np.squeeze(np.asarray(values, dtype=object)))
    if array.ndim != 1:
        raise InputError(
            f"'{name}' must hold one number or name for each trial; it is {list(array.shape)}"
        )
    labels = texts(array)
    for trial, label in enumerate(labels):
        if label in ("", "nan", "[]") or array[trial] is None:
            raise InputError(f"'{name}' is empty or NaN for trial {trial} (counted from 0)")
    return labels
