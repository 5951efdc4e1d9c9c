"""Offset removal, for sensors whose resting level wanders from one recording to the next.

With `--data.remove_offset true` a datamodule subtracts each trial's first sample, and says so in
its batches. A model trained on those has `removes_offset`, and does the same to all it is given.
"""

from collections.abc import Mapping

from torch import Tensor


def offset_removed(batch: Mapping[str, Tensor]) -> bool:
    """Whether the datamodule subtracted each trial's first sample."""
    return "offset_removed" in batch and bool(batch["offset_removed"][0])


def without_offset(signals: Tensor) -> Tensor:
    """[..., time, channel], less its first sample. Doing it twice changes nothing."""
    return signals - signals[..., :1, :]
