"""Skin data in memory, whatever file it came from."""

import dataclasses
import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from datamodules.arrays import check_finite, numeric, scalar
from datamodules.channels import Order, channel_names
from datamodules.clock import agreed_rate, common_rate, resampled, resampled_length
from datamodules.signals import common_channels, with_channels
from datamodules.splits import joined_splits, read_split
from datamodules.store import LazyTrials, Trials

log = logging.getLogger(__name__)

_CHANGES_OF_A_LIVE_CHANNEL = 20

ARRAY_NAMES = (
    "signals",
    "rate_hz",
    "positions_mm",
    "force_n",
    "sensor_positions_mm",
    "split",
    "lengths",
    "channel_names",
)


@dataclass(frozen=True)
class Presses:
    signals: Trials  # [trial, time, channel]; snapshots have one sample
    lengths: np.ndarray  # [trial]: the samples before the padding
    rate_hz: float | None = None  # None for snapshots, and where nobody stated it
    positions_mm: np.ndarray | None = None  # [trial, contact, 2], padded with NaN
    force_n: Trials | None = None  # [trial, time]
    sensor_positions_mm: np.ndarray | None = None  # [channel, 2]
    split: np.ndarray | None = None
    channel_names: list[str] | None = None

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def channels(self) -> int:
        return self.signals.shape[2]

    @property
    def are_snapshots(self) -> bool:
        return self.signals.shape[1] == 1

    def trial(self, index: int) -> np.ndarray:
        """One trial's [time, channel] signals without padding, checked."""
        signals = self.signals[index][: self.lengths[index]]
        check_finite(f"trial {index} of 'signals'", signals, ("sample", "channel"))
        return signals

    def force(self, index: int) -> np.ndarray | None:
        if self.force_n is None:
            return None
        force_n = self.force_n[index][: self.lengths[index]]
        check_finite(f"trial {index} of 'force_n'", force_n, ("sample",))
        return force_n

    def with_channels(self, order: Order) -> "Presses":
        if order is None:
            return self
        sensors_mm, names = self.sensor_positions_mm, self.channel_names
        return dataclasses.replace(
            self,
            signals=with_channels(self.signals, order),
            sensor_positions_mm=None if sensors_mm is None else sensors_mm[order],
            channel_names=names and [names[column] for column in order],
        )

    def survey(self) -> str:
        """Read and check every trial, warn of dead channels, and return the signals' digest."""
        digest, changes, last = hashlib.sha256(), np.zeros(self.channels), self.trial(0)[0]
        for index in range(len(self)):
            signals = self.trial(index)
            digest.update(signals.astype("<f4").tobytes())
            changes += (signals[0] != last) + (signals[1:] != signals[:-1]).sum(0)
            last = signals[-1]
            self.force(index)
        # A coarse sensor at rest may stand still too, but then most of its channels do.
        if np.quantile(changes, 0.3) >= _CHANGES_OF_A_LIVE_CHANNEL and not changes.all():
            dead, names = np.flatnonzero(changes == 0).tolist(), self.channel_names
            log.warning(
                "channels %s never change, while the others do: is a sensor dead?",
                ", ".join(names[channel] for channel in dead) if names else f"{dead} (from 0)",
            )
        return digest.hexdigest()[:16]

    def require_rate(self, option: str) -> None:
        if self.rate_hz is None and not self.are_snapshots:
            raise InputError(f"the file states no sampling rate; give it with {option}")

    def as_arrays(self) -> dict[str, Any]:
        """The arrays that `from_arrays` takes."""
        arrays = {name: getattr(self, name) for name in ARRAY_NAMES}
        if self.positions_mm is not None and self.positions_mm.shape[1] == 1:
            arrays["positions_mm"] = self.positions_mm[:, 0]
        if self.are_snapshots:
            arrays["signals"] = np.stack([self.trial(index)[0] for index in range(len(self))])
            arrays["lengths"] = arrays["force_n"] = None
        return arrays


def from_arrays(arrays: Mapping[str, Any], rate_hz: float | None = None) -> Presses:
    """Check a user's arrays and bring them to the shapes of `Presses`."""
    given = {name: arrays[name] for name in ARRAY_NAMES if arrays.get(name) is not None}
    if "signals" not in given:
        raise InputError(f"there is no array 'signals'; found: {', '.join(arrays) or 'nothing'}")
    rate_hz = agreed_rate(
        scalar("rate_hz", given["rate_hz"]) if "rate_hz" in given else None, rate_hz
    )
    positions_mm = _positions(given["positions_mm"]) if "positions_mm" in given else None
    signals = _signals(given["signals"], rate_hz, positions_mm)
    trials, samples, channels = signals.shape

    force_n = given.get("force_n") if samples > 1 else None
    if force_n is not None:
        force_n = force_n if isinstance(force_n, LazyTrials) else numeric("force_n", force_n)
        force_n = (
            force_n[None] if isinstance(force_n, np.ndarray) and force_n.ndim == 1 else force_n
        )
        _require_shape("force_n", force_n, (trials, samples), "[trial, time]")
    sensors_mm = given.get("sensor_positions_mm")
    if sensors_mm is not None:
        sensors_mm = numeric("sensor_positions_mm", sensors_mm)
        _require_shape("sensor_positions_mm", sensors_mm, (channels, 2), "[channel, 2]")
        check_finite("'sensor_positions_mm'", sensors_mm, ("channel",))
    lengths = numeric("lengths", given.get("lengths", np.full(trials, samples))).ravel()
    _require_shape("lengths", lengths, (trials,), "[trial]")
    if not np.isin(lengths, np.arange(1, samples + 1)).all():
        raise InputError(f"'lengths' must be whole numbers from 1 to {samples}")
    split = read_split(given["split"], trials) if "split" in given else None
    rate_hz = rate_hz if samples > 1 else None
    names = channel_names(given.get("channel_names"), channels)
    return Presses(
        signals, lengths.astype(int), rate_hz, positions_mm, force_n, sensors_mm, split, names
    )


def _require_shape(name: str, values: Trials, shape: tuple[int, ...], axes: str) -> None:
    if values.shape != shape:
        raise InputError(f"'{name}' must be {axes}, here {list(shape)}; it is {list(values.shape)}")


def _signals(values: Any, rate_hz: float | None, positions_mm: np.ndarray | None) -> Trials:
    signals = values if isinstance(values, LazyTrials) else numeric("signals", values)
    shape = list(signals.shape)
    if signals.ndim not in (2, 3) or 0 in shape:
        raise InputError(
            f"'signals' must be [trial, time, channel] or snapshots [trial, channel], not {shape}"
        )
    if isinstance(signals, np.ndarray) and signals.ndim == 2:
        one_recording = positions_mm is None or (len(positions_mm) == 1 and rate_hz is not None)
        signals = signals[None] if one_recording else signals[:, None]
    if positions_mm is not None and len(positions_mm) != len(signals):
        hint = " Put the trial axis first." * (len(positions_mm) in shape)
        raise InputError(
            f"'signals' is {shape}, but there are {len(positions_mm)} positions.{hint}"
        )
    return signals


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


def join(parts: Sequence[Presses], names: Sequence[str]) -> Presses:
    """The trials of all parts, in order, still unread. `names` are for messages."""
    first = parts[0]
    for part, name in zip(parts, names, strict=True):
        for what, own, expected in (
            ("answer to 'snapshots?'", part.are_snapshots, first.are_snapshots),
            ("answer to 'has positions?'", *(p.positions_mm is not None for p in (part, first))),
            ("answer to 'has force?'", *(p.force_n is not None for p in (part, first))),
        ):
            if own != expected:
                raise InputError(f"{name}: its {what} is {own}, but {expected} in {names[0]}")
    channels, orders = common_channels(parts, names)
    parts = [part.with_channels(order) for part, order in zip(parts, orders, strict=True)]
    rate_hz, factors = common_rate(
        [part.rate_hz for part in parts], [part.lengths.sum() for part in parts], names
    )
    origins = [
        (p, k, factor) for p, factor in zip(parts, factors, strict=True) for k in range(len(p))
    ]
    lengths = np.array([resampled_length(part.lengths[k], factor) for part, k, factor in origins])
    shape = (len(origins), int(lengths.max()))
    positions = [part.positions_mm for part in parts if part.positions_mm is not None]
    contacts = max((each.shape[1] for each in positions), default=0)
    padded = [
        np.pad(each, ((0, 0), (0, contacts - each.shape[1]), (0, 0)), constant_values=np.nan)
        for each in positions
    ]
    sensors = (part.sensor_positions_mm for part in parts if part.sensor_positions_mm is not None)
    force_n = LazyTrials(shape, partial(_read_padded, origins, Presses.force, shape[1]))
    return Presses(
        LazyTrials(
            (*shape, first.channels), partial(_read_padded, origins, Presses.trial, shape[1])
        ),
        lengths,
        rate_hz,
        np.concatenate(padded) if padded else None,
        None if first.force_n is None else force_n,
        next(sensors, None),
        joined_splits([part.split for part in parts], [len(part) for part in parts]),
        channels,
    )


def _read_padded(origins: Sequence[Any], read: Any, samples: int, trial: int) -> np.ndarray:
    part, index, factor = origins[trial]
    return pad(resampled(read(part, index), factor), samples)


def pad(values: np.ndarray, samples: int) -> np.ndarray:
    """Lengthen the first axis by holding the last sample."""
    if len(values) == samples:
        return values
    return values[np.minimum(np.arange(samples), len(values) - 1)]
