"""Raw high-density EMG as a model's input: motor units are found in it as it arrives."""

import copy
import logging
import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from scipy.signal import sosfilt
from torch import Tensor

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.encoders.base import Encoder
from zoo.encoders.electrodes import Electrodes, misfit, survey

log = logging.getLogger(__name__)

BLOCK_S = 0.01  # EMG is worked on in blocks of its own, so that a stream's chunks change nothing
_PEAK_S = 0.003  # a spike is its source's highest value for this long on either side
_PROBATION_S = 1.0  # for which a bad electrode must agree with the others to be used again
_HEIGHT_RANGE = 0.25, 4.0  # of the heights in training
_NOISE_S = 0.5
_GLANCE_BLOCKS = 10  # from which the unit is judged
_LARGEST = 1e4  # times the training's RMS; a larger value counts as lost
_CHECK_S = 1.0
_STRONG, _LEAST_RATE_HZ = 0.8, 0.3  # of the training's highest RMS; the units' mean rate then


class Tracking(Settings):
    """A config's `model.encoder` section, for raw EMG."""

    # A unit's height follows about this many of its latest spikes. None holds it as in training.
    height_spikes: Annotated[float, Field(ge=1)] | None = 20.0
    threshold: Annotated[float, Field(gt=0, lt=1)] = 0.67  # of that height
    least_clearance: PositiveFloat = 3.0  # of the threshold, in RMS values of the unit's source


class MotorUnitTracker(Encoder):
    """Turns EMG [batch, time, channel] into spike counts [batch, time, unit], causally.

    The EMG is band-passed forwards, bad electrodes are replaced by what the others imply, and each
    unit's separation filter gives its source. A peak of the source is a spike if it reaches a share
    of the unit's recent spikes. It is counted in the sample at which that is known.
    """

    takes = "raw EMG"
    channel_word = "channels of EMG"
    is_fitted = False
    mends_losses = True
    settings: Tracking
    sections: Tensor  # [section, 6]
    electrodes: Tensor  # the channels in use
    weights: Tensor  # [tap, electrode, unit]
    heights: Tensor  # [unit]: of the source at a spike
    precision: Tensor  # [electrode, electrode]
    limits: Tensor  # [electrode]
    # In training: the lowest and the highest RMS, and the most that the electrodes disagreed.
    usual: Tensor

    def __init__(self, settings: Tracking, sizes: Mapping[str, Any]) -> None:
        super().__init__(settings, sizes["channels"])
        self.rate_hz, self.least_gap = sizes["rate_hz"], sizes["least_gap"]
        taps, electrodes, self.afferents = sizes["filter_shape"]
        self.block, self.reach = (max(round(s * self.rate_hz), 1) for s in (BLOCK_S, _PEAK_S))
        # The longest that a spike waits, from its action potential's peak.
        self.delay_ms = 1000 * (sizes["longest_lag"] + self.reach + self.block) / self.rate_hz
        self.register_buffer("electrodes", torch.zeros(electrodes, dtype=torch.long))
        self.register_buffer("weights", torch.zeros(taps, electrodes, self.afferents))
        shapes = {
            "sections": (sizes["filter_sections"], 6),
            "heights": (self.afferents,),
            "precision": (electrodes, electrodes),
            "limits": (electrodes,),
            "usual": (3,),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float64))

    @staticmethod
    def sizes_of(filters: Mapping[str, Any]) -> dict[str, Any]:
        """Return the plain values that shape an encoder for a datamodule's causal filters."""
        return {
            "filter_shape": list(filters["weights"].shape),
            "filter_sections": len(filters["sections"]),
            "least_gap": filters["least_gap"],
            "longest_lag": max(filters["lags"]),
        }

    def take_filters(self, filters: Mapping[str, Any], trials: Iterable[Tensor]) -> None:
        """Keep these filters, and learn from their [time, channel] trials what is usual."""
        for name in ("sections", "electrodes", "weights", "heights"):
            getattr(self, name).copy_(torch.as_tensor(filters[name]))
        parts = (_held(each[:, self.electrodes].double().numpy()) for each in trials)
        sections = self.sections.numpy()
        clean = np.concatenate([sosfilt(sections, x - x[0], 0).astype(np.float32) for x in parts])
        precision, limits = survey(clean, self.block)
        spans = np.array_split(clean, max(len(clean) // (_GLANCE_BLOCKS * self.block), 1))
        levels = [_level(each) for each in spans]
        misfits = [np.median(misfit(each, precision)) for each in spans]
        usual = [*np.quantile(levels, [0.02, 0.98]), np.quantile(misfits, 0.98)]
        for name, values in (("precision", precision), ("limits", limits), ("usual", usual)):
            getattr(self, name).copy_(torch.as_tensor(values))

    def check_range(self, signals: Tensor, first_sample: int = 0) -> None:
        """An electrode that is out of range is one that has gone bad."""

    def match_events(self, trials: list[Any], layout: Mapping[str, Any]) -> list[Any]:
        raise InputError("this model takes raw EMG, not spikes")

    def forward(self, signals: Tensor, *_: Any, **__: Any) -> Tensor:
        return self.run(signals)[0]

    def run(self, signals: Tensor, state: Any = None, rate_hz: float = 0.0) -> tuple[Tensor, Any]:
        state = [*map(copy.copy, state)] if state else [_Recording(self) for _ in signals]
        samples = signals.detach().cpu().double().numpy()
        counts = np.stack([own.push(each) for own, each in zip(state, samples, strict=True)])
        return torch.from_numpy(counts).to(self.baseline), state


def _level(clean: np.ndarray) -> float:
    """The median electrode's RMS."""
    return float(np.sqrt(np.median(np.square(clean, dtype=float).mean(0))))


def _held(samples: np.ndarray) -> np.ndarray:
    """Return [time, channel] samples with each NaN replaced by the value before it, or by 0."""
    if (known := np.isfinite(samples)).all():
        return samples
    newest = np.maximum.accumulate(known * np.arange(len(samples))[:, None])
    return np.take_along_axis(np.where(known, samples, 0), newest, 0)


class _Recording:
    """The state of one recording. Its arrays are replaced and never changed, so a copy is cheap."""

    def __init__(self, tracker: MotorUnitTracker) -> None:
        arrays = {name: each.cpu() for name, each in tracker.named_buffers()}
        own = {name: each.double().numpy() for name, each in arrays.items()}
        taps, width, units = tracker.weights.shape
        self.settings, self.block, self.reach = tracker.settings, tracker.block, tracker.reach
        self.rate_hz, self.least_gap = tracker.rate_hz, tracker.least_gap
        self.channels, self.sections = arrays["electrodes"].numpy(), own["sections"]
        self.weights = arrays["weights"].float().flatten(0, 1).numpy()
        self.trained_heights, self.usual = own["heights"], own["usual"]
        self.electrodes = Electrodes(own["precision"], own["limits"], round(_PROBATION_S / BLOCK_S))
        self.windows = np.arange(self.block)[:, None] + np.arange(taps)

        self.waiting = np.zeros((0, width))  # of an unfinished block
        self.blocks = 0
        self.offset, self.last = np.full(width, np.nan), np.zeros(width)
        self.memory = np.zeros((len(self.sections), 2, width))  # the band-pass's
        self.glance: tuple[np.ndarray, ...] = ()
        self.factor: float | None = None  # to the unit of the training EMG
        self.past = np.zeros((taps - 1, width), np.float32)
        self.sources = np.zeros((2 * self.reach, units), np.float32)
        self.last_spike = np.full(units, -self.least_gap)
        self.gain, self.heights, self.power = 1.0, self.trained_heights, np.ones(units)
        self.suspicions, self.sums = np.zeros(width), np.zeros(4)
        self.said: frozenset[Any] = frozenset()

    def __copy__(self) -> "_Recording":
        twin = object.__new__(_Recording)
        vars(twin).update(vars(self), electrodes=copy.copy(self.electrodes))
        return twin

    def push(self, samples: np.ndarray) -> np.ndarray:
        """Return the spike counts [time, unit] of the next [time, channel] samples."""
        counts, before = np.zeros((len(samples), len(self.heights)), np.float32), len(self.waiting)
        samples = np.concatenate([self.waiting, samples[:, self.channels]])
        whole = len(samples) // self.block * self.block
        self.waiting = samples[whole:].copy()
        if not whole:
            return counts
        clean, lost = self._filtered(samples[:whole])
        for start in range(0, whole, self.block):
            own = slice(start, start + self.block)
            self.blocks += 1
            if self.factor is None:
                self._judge_unit(clean[own])
                continue
            block, gone = self.factor * clean[own], lost[own].any(0)
            gone |= ~(np.abs(block).max(0) < _LARGEST * self.usual[1])
            block = self.electrodes.mended(
                block.clip(*self.usual[1] * _LARGEST * np.array([-1, 1])), gone
            )
            counts[own.stop - 1 - before] = spikes = self._spikes(block)
            self._check(block, spikes.sum())
        return counts

    def _filtered(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the band-passed samples, and which were lost. Those hold the value before."""
        known = np.abs(samples) < 1e30
        if np.isnan(self.offset).any():  # so that the filter starts without a step
            first = np.where(known.any(0), samples[known.argmax(0), range(len(self.last))], np.nan)
            self.offset = np.where(np.isnan(self.offset), first, self.offset)
        samples = samples - self.offset
        if not known.all():
            samples = _held(np.vstack([self.last, np.where(known, samples, np.nan)]))[1:]
        self.last = samples[-1].copy()
        clean, self.memory = sosfilt(self.sections, samples, 0, self.memory)
        return clean, ~known

    def _judge_unit(self, clean: np.ndarray) -> None:
        self.glance = (*self.glance, clean.copy()) if _level(clean) else ()
        if len(self.glance) < _GLANCE_BLOCKS:
            return
        level, (low, high, _) = _level(np.concatenate(self.glance)), self.usual
        self.factor, self.glance = self._factor_for(level), ()
        if self.factor != 1:
            self._warn(
                "unit",
                f"this EMG starts at an RMS of {level:.3g}, and the model's had {low:.3g} to "
                f"{high:.3g}. It is taken to be in another unit, and multiplied by {self.factor:g}",
            )

    def _factor_for(self, level: float) -> float:
        """From rest to full effort EMG grows far less than a thousandfold, so its unit shows."""
        low, high, _ = self.usual
        lowest = min(low / 5, high / 200) or high / 200
        is_usual = lowest <= level <= 5 * high
        return 1.0 if is_usual else 1000.0 ** -math.floor(math.log(level / lowest, 1000))

    def _spikes(self, block: np.ndarray) -> np.ndarray:
        """Return each unit's count of the spikes that this block shows."""
        known = np.concatenate([self.past, block], dtype=np.float32)
        new = known[self.windows].reshape(self.block, -1) @ self.weights
        sources, reach, settings = np.concatenate([self.sources, new]), self.reach, self.settings
        self.past, self.sources = known[self.block :], sources[self.block :]
        self.power = self.power + BLOCK_S / _NOISE_S * (np.square(new).mean(0) - self.power)
        thresholds = np.maximum(
            settings.threshold * self.gain * self.heights,
            settings.least_clearance * np.sqrt(self.power),
        )
        counts = np.zeros(len(thresholds))
        times, units = np.nonzero(sources[reach:-reach] > thresholds)
        for time, unit in zip(times.tolist(), units.tolist(), strict=True):
            sample, around = (
                self.blocks * self.block + time,
                sources[time : time + 2 * reach + 1, unit],
            )
            if around.argmax() == reach and sample - self.last_spike[unit] >= self.least_gap:
                counts[unit] += 1
                self.last_spike = self.last_spike.copy()
                self.last_spike[unit] = sample
                self._follow(unit, float(around[reach]))
        return counts

    def _follow(self, unit: int, height: float) -> None:
        """Move the unit's height towards a spike's, and the gain that silent units share too."""
        if spikes := self.settings.height_spikes:
            ratio = min(height / (self.gain * self.heights[unit]), 1.5)
            # False spikes are low, and must not draw the threshold down to more of them.
            ratio = ratio if ratio > 1 else ratio**0.5
            self.gain = float(
                np.clip(self.gain * ratio ** (1 / spikes / len(self.heights)), *_HEIGHT_RANGE)
            )
            own = np.clip(
                self.heights[unit] * ratio ** (1 / spikes) / self.trained_heights[unit], 0.75, 1.5
            )
            self.heights = self.heights.copy()
            self.heights[unit] = own * self.trained_heights[unit]

    def _check(self, block: np.ndarray, spikes: float) -> None:
        """Once a second, say what is wrong with the EMG."""
        self.suspicions = self.suspicions + self.electrodes.suspect
        self.sums = np.add(
            self.sums, (1, np.square(block).mean(), self.electrodes.usual_misfit, spikes)
        )
        if (blocks := self.sums[0]) < _CHECK_S / BLOCK_S:
            return
        (low, high, usual_misfit), now_s = self.usual, self.blocks * self.block / self.rate_hz
        level, disagreement = np.sqrt(self.sums[1] / blocks), self.sums[2] / blocks
        bad = self.channels[self.suspicions > blocks / 4].tolist()
        is_missed = level > _STRONG * high and self.sums[3] < _LEAST_RATE_HZ * len(self.heights)
        self.suspicions, self.sums = 0 * self.suspicions, 0 * self.sums
        if self.factor != 1 and level and self._factor_for(level / (self.factor or 1)) == 1:
            self.factor = 1.0  # the start was an amplifier's settling, and no other unit
            self._warn("unit after all", f"from {now_s:.1f} s the EMG is taken as it is after all")
        elif disagreement > 3 * usual_misfit * max(level / high, 1) ** 2 or 3 * len(bad) > len(
            self.last
        ):
            self._warn(
                "unlike",
                f"at {now_s:.1f} s the electrodes do not agree with each other as they did in "
                "training, so the force is wrong. Are the channels in another order, or has the "
                "grid come off? Columns with names are matched by those",
            )
        elif is_missed:
            self._warn(
                "unlike",
                f"at {now_s:.1f} s the EMG is strong, but the model's motor units are not in it, "
                "so the force is wrong. Are the channels in another order, has the grid moved, or "
                "is it another person? Columns with names are matched by those",
            )
        elif not low / 4 < level < 2.5 * high:
            self._warn(
                "size",
                f"at {now_s:.1f} s the EMG has an RMS of {level:.3g}, and in training it had "
                f"{low:.3g} to {high:.3g}, so the force may be wrong. Is the gain another?",
            )
        elif new := [channel for channel in bad if channel not in self.said]:
            self.said |= set(new)
            log.warning(
                "by %.1f s, channels %s (from 0) have gone bad; the others stand in for them",
                *(now_s, new),
            )

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self.said:
            self.said |= {topic}
            log.warning("%s", message)
