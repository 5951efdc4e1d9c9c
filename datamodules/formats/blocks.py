"""What every recorder's file is read to: blocks of channels that share a clock."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Channel(NamedTuple):
    name: str
    unit: str = ""
    kind: str = ""  # "emg" or "other", where the file says
    grid: str = ""
    bad: bool = False  # as the file itself marks it


class Block(NamedTuple):
    values: np.ndarray  # [time, channel], in each channel's unit
    rate_hz: float | None
    channels: Sequence[Channel]
    name: str = ""
    times_s: np.ndarray | None = None  # [time], where each sample has a stamp


@dataclass
class Capture:
    format: str  # as people call it
    blocks: list[Block]
    repairs: list[str] = field(default_factory=list)


def in_blocks(
    signals: Iterable[tuple[Channel, np.ndarray, float | None]], name: str = ""
) -> list[Block]:
    """Put (channel, values, rate_hz) of equal rate and length side by side."""
    alike: dict[tuple[float | None, int], list[tuple[Channel, np.ndarray]]] = {}
    for channel, values, rate_hz in signals:
        alike.setdefault((rate_hz, len(values)), []).append((channel, values))
    return [
        Block(np.stack([values for _, values in own], 1), rate_hz, [c for c, _ in own], name)
        for (rate_hz, samples), own in alike.items()
        if samples
    ]
