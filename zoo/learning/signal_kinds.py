"""What kind of signal the training trials hold. Each takes [time, channel] trials."""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOST_EVENTS = 4.0  # in an average bin that has any
_BLOCK = 16  # samples
_MOST_SLOW = 0.1  # of an alternating signal's variance; white noise has 1 / _BLOCK
_MOST_LOST = 0.01  # of a trial's variance, when samples are skipped


def are_counts(trials: Sequence[Tensor]) -> bool:
    """Return whether these are small whole numbers, and mostly zero, as binned events are."""
    values = torch.cat(list(trials))
    events = values[values != 0]
    return (
        0 < len(events) < values.numel() / 2
        and bool(((events > 0) & (events % 1 == 0)).all())
        and float(events.mean()) < _MOST_EVENTS
    )


def alternating_share(trials: Sequence[Tensor]) -> float:
    """Return the share of the channels that swing quickly about one level, as EMG does."""
    whole = [each[: len(each) // _BLOCK * _BLOCK] for each in trials]
    blocks = torch.cat(whole).double().unflatten(0, (-1, _BLOCK))
    if len(blocks) < 2:
        return 0.0
    variance = blocks.flatten(0, 1).var(0)
    slow = (blocks.mean(1).var(0) / variance)[variance > 0]
    return float((slow < _MOST_SLOW).double().mean().nan_to_num())


def smooth_over(trials: Sequence[Tensor], most: int) -> int:
    """Return a power of two, up to `most`: every so-manyth sample would tell nearly as much."""
    trials, stride = [each.double() for each in trials if len(each) > most], 1
    variance = sum(each.var(0, correction=0) for each in trials)
    while trials and 2 * stride <= most:
        lag = 2 * stride
        lost = sum((each[lag:] - each[:-lag]).square().mean(0) / 2 for each in trials)
        if bool((lost > _MOST_LOST * variance).any()):  # type: ignore[union-attr]
            break
        stride = lag
    return stride
