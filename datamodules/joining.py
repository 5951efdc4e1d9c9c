"""The trials of several files as one set."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.channels import Order, order_by_name
from datamodules.rates import common_rate, resampled, resampled_length
from datamodules.splits import joined_splits
from datamodules.store import LazyTrials
from datamodules.trials import Trials

_ALL_OR_NONE = {"positions": "positions_mm", "force": "force_n"}
_ALL_OR_NONE |= {name: name for name in ("labels", "targets", "groups", "events")}


def join(parts: Sequence[Trials], names: Sequence[str]) -> Trials:
    """Return the trials of all parts, in order and still unread. `names` are for messages."""
    if len(parts) == 1:
        return parts[0]
    first = parts[0]
    for part, name in zip(parts, names, strict=True):
        for what, field in _ALL_OR_NONE.items():
            if (getattr(part, field) is None) != (getattr(first, field) is None):
                raise InputError(f"only one of {names[0]} and {name} has {what}")
        if part.are_snapshots != first.are_snapshots and first.labels is None:
            raise InputError(f"only one of {names[0]} and {name} has snapshots")
        if (part.target_names, part.runs_over_time("targets")) != (
            first.target_names,
            first.runs_over_time("targets"),
        ):
            raise InputError(f"{name}: its targets are not those of {names[0]}")
        if part.events and part.rate_hz != first.rate_hz:
            raise InputError(f"{name}: its events are binned at another rate than in {names[0]}")
    parts = [part.widened(max(each.channels for each in parts)) for part in parts]
    channels, orders = _common_channels(parts, names)
    parts = [part.with_channels(order) for part, order in zip(parts, orders, strict=True)]
    rate_hz, factors = common_rate(
        [part.rate_hz for part in parts], [part.lengths.sum() for part in parts], names
    )
    origins = [
        (p, k, factor) for p, factor in zip(parts, factors, strict=True) for k in range(len(p))
    ]
    lengths = np.array([resampled_length(part.lengths[k], factor) for part, k, factor in origins])

    def joined(name: str) -> Any:
        if name in ("signals", "force_n", "targets") and first.runs_over_time(name):
            shape = (len(origins), int(lengths.max()), *parts[0].trial(0, name).shape[1:])
            return LazyTrials(shape, partial(_resampled_trial, origins, name))
        own = [getattr(part, name) for part in parts]
        if own[0] is None or isinstance(own[0], list):
            return own[0] and [each for part in own for each in part]
        if name == "positions_mm":
            contacts = max(each.shape[1] for each in own)
            own = [
                np.pad(x, ((0, 0), (0, contacts - x.shape[1]), (0, 0)), constant_values=np.nan)
                for x in own
            ]
        return np.concatenate(own)

    sensors = (part.sensor_positions_mm for part in parts if part.sensor_positions_mm is not None)
    repaired = any(part.unrepaired for part in parts)
    before = [p.unrepaired or Trials(p.signals, p.lengths, p.rate_hz) for p in parts]
    facts = set.intersection(*(set(part.facts) for part in parts))
    return Trials(
        lengths=lengths,
        rate_hz=rate_hz,
        sensor_positions_mm=next(sensors, None),
        split=joined_splits([part.split for part in parts], [len(part) for part in parts]),
        channel_names=channels,
        unrepaired=_one_after_another(before, factors) if repaired else None,
        target_names=first.target_names,
        target_axis=first.target_axis,
        remove_offset=all(part.remove_offset for part in parts),
        facts={name: np.concatenate([part.facts[name] for part in parts]) for name in facts},
        **{name: joined(name) for name in ("signals", *_ALL_OR_NONE.values())},
    )


def _one_after_another(parts: Sequence[Trials], factors: Sequence[float]) -> Trials:
    origins = [(p, k, f) for p, f in zip(parts, factors, strict=True) for k in range(len(p))]
    lengths = np.array([resampled_length(part.lengths[k], factor) for part, k, factor in origins])
    shape = (len(origins), int(lengths.max()), parts[0].channels)
    return Trials(LazyTrials(shape, partial(_resampled_trial, origins, "signals")), lengths)


def _resampled_trial(origins: Sequence[Any], name: str, trial: int) -> np.ndarray:
    part, index, factor = origins[trial]
    return resampled(part.trial(index, name), factor)


def _common_channels(
    parts: Sequence[Trials], names: Sequence[str]
) -> tuple[list[str] | None, list[Order]]:
    """The channels' names, and each part's order."""
    named = next((k for k, part in enumerate(parts) if part.channel_names), 0)
    first, wanted, orders = parts[named], parts[named].channel_names, []
    for part, name in zip(parts, names, strict=True):
        if part.channels != first.channels:
            raise InputError(
                f"{name}: it has {part.channels} channels, but {names[named]} has {first.channels}"
            )
        order = None
        if wanted and part.channel_names and part.channel_names != wanted:
            order = order_by_name(part.channel_names, wanted)
            if order is None:
                raise InputError(
                    f"{name}: its channels have other names than those of {names[named]}"
                )
        orders.append(order)
    return wanted, orders
