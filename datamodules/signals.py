"""What skin and texture data share: trials of signals [time, channel]."""

import logging
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from _somatozoo.errors import InputError, concerning
from datamodules.base import TrialDataModule
from datamodules.channels import Order, order_by_name, order_for_model
from datamodules.store import LazyTrials, Trials

log = logging.getLogger(__name__)


class SignalDataModule(TrialDataModule):
    """Its channels' names go into the checkpoint, so that later files can be matched to them."""

    channel_names: list[str] | None

    @abstractmethod
    def _take_channels(self, order: list[int]) -> None: ...

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"channel_names": self.channel_names}

    def match_channels(self, trained: Mapping[str, Any]) -> None:
        """Bring the channels into the order of a model's training data, which is `trained`."""
        with concerning(self.settings.path):
            order = order_for_model(self.channel_names, trained)
        if order is not None:
            self._take_channels(order)
        # A deployment describes its data anew, and must not lose the model's names by that.
        self.channel_names = trained.get("channel_names")


def with_channels(signals: Any, order: Order) -> Any:
    """These channels of [trial, time, channel]. Trials that are on disk stay there."""
    if order is None:
        return signals
    if isinstance(signals, LazyTrials):
        return LazyTrials((*signals.shape[:2], len(order)), _Channels(signals, order))
    return (
        [each[:, order] for each in signals] if isinstance(signals, list) else signals[..., order]
    )


class _Channels:
    """A class, since worker processes cannot be sent a closure."""

    def __init__(self, signals: Trials, order: list[int]) -> None:
        self.signals, self.order = signals, order

    def __call__(self, trial: int) -> np.ndarray:
        return self.signals[trial][:, self.order]


def common_channels(
    parts: Sequence[Any], names: Sequence[str]
) -> tuple[list[str] | None, list[Order]]:
    """For joining files: the channels' names, and each part's order. `names` are for messages."""
    named = next((k for k, part in enumerate(parts) if part.channel_names), 0)
    first, wanted, orders = parts[named], parts[named].channel_names, []
    for part, name in zip(parts, names, strict=True):
        if part.channels != first.channels:
            raise InputError(
                f"{name}: it has {part.channels} channels, but {names[named]} has {first.channels}"
            )
        order = None
        if part.channel_names not in (None, wanted):
            order = order_by_name(part.channel_names, wanted)
            if order is None:
                raise InputError(
                    f"{name}: its channels have other names than those of {names[named]}"
                )
        orders.append(order)
    return wanted, orders


def warn_if_transposed(source: object, samples: int, channels: int) -> None:
    """Training takes any number of channels, so only their excess hints at swapped axes."""
    if 1 < samples < channels:
        log.warning(
            "%s: read as %d channels of only %d samples. Are time and channel swapped? "
            "Signals must be [trial, time, channel]",
            *(source, channels, samples),
        )
