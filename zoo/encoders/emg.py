"""Raw high-density EMG as a model's input: motor units are found in it as it arrives.

The filters of `force/live` are fitted to the training part alone, after a forward-only band-pass.
No answer depends on later EMG, and a spike is at most `spike_delay_ms` late.

- A unit's threshold follows the heights of its latest spikes.
- If an electrode goes flat, loud or NaN, the others stand in for it within 10 ms, with a warning.
  Up to a third may fail.
- Another unit (V, mV, µV) is recognised in the first 0.1 s, which gives no spikes, and converted
  with a warning.
- Another order of channels is matched by name. Without names, a warning says that the force is
  wrong.
"""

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
from zoo.kernels.interface import kernel

log = logging.getLogger(__name__)

BLOCK_S = 0.01  # EMG is worked on in blocks of its own, so that a stream's chunks change nothing
_PEAK_S = 0.003  # a spike is its source's highest value for this long on either side
_PROBATION_S = 1.0  # for which a bad electrode must agree with the others to be used again
_SHARED_RANGE, _OWN_RANGE = (0.25, 4.0), (0.75, 1.5)  # of the gains on the trained heights
_NOISE_S = 0.5
_GLANCE_BLOCKS = 10  # from which the unit is judged
_LARGEST = 1e4  # times the training's RMS; a larger value counts as lost
_CHECK_S = 1.0
# The rows of the units' state. A height is the trained one times the shared gain and its own.
_SHARED_GAIN, _OWN_GAIN, _POWER, _LAST_SPIKE = range(4)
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

    def multiply_adds(self) -> int:
        """The band-pass, the check of the electrodes, and the separation filters."""
        electrodes = len(self.electrodes)
        return electrodes * (5 * len(self.sections) + electrodes) + int(
            self.weights.count_nonzero()
        )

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
    """The state of one recording. `push` copies the arrays that it changes, so a copy is cheap."""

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
        self.levels = np.stack([np.full(width, np.nan), np.zeros(width)])  # the first and the last
        self.memory = np.zeros((len(self.sections), 2, width))  # the band-pass's
        self.glance: tuple[np.ndarray, ...] = ()
        self.factor: float | None = None  # to the unit of the training EMG
        self.past = np.zeros((taps - 1, width), np.float32)
        self.sources = np.zeros((2 * self.reach, units), np.float32)
        self.units = np.ones((4, units))
        self.units[_LAST_SPIKE] = -self.least_gap
        self.suspicions, self.sums = np.zeros(width), np.zeros(4)
        self.said: frozenset[Any] = frozenset()

    def __copy__(self) -> "_Recording":
        twin = object.__new__(_Recording)
        vars(twin).update(vars(self), electrodes=copy.copy(self.electrodes))
        return twin

    def push(self, samples: np.ndarray) -> np.ndarray:
        """Return the spike counts [time, unit] of the next [time, channel] samples."""
        counts, before = (
            np.zeros((len(samples), len(self.trained_heights)), np.float32),
            len(self.waiting),
        )
        samples = np.concatenate([self.waiting, samples.take(self.channels, 1)])
        whole = len(samples) // self.block * self.block
        self.waiting = samples[whole:].copy()
        if not whole:
            return counts
        self.memory, self.levels = self.memory.copy(), self.levels.copy()
        self.units = self.units.copy()
        clean, lost = np.empty((2, whole // self.block, self.block, samples.shape[1]))
        _band_pass(
            np.ascontiguousarray(samples[:whole]),
            self.sections,
            self.memory,
            self.levels,
            *(x.reshape(whole, -1) for x in (clean, lost)),
        )
        largest = _LARGEST * self.usual[1]
        for number, (block, gone) in enumerate(zip(clean, lost.any(1), strict=True), 1):
            self.blocks += 1
            if self.factor is None:
                self._judge_unit(block)
                continue
            block *= self.factor
            if not (power := np.vdot(block, block)) < largest**2:
                gone |= np.abs(block).max(0) > largest
                block.clip(-largest, largest, block)
            if (mended := self.electrodes.mended(block, gone)) is not block:
                power = np.vdot(mended, mended)
            spikes = self._spikes(mended, counts[number * self.block - 1 - before])
            self._check(power / block.size, spikes)
        return counts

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

    def _spikes(self, block: np.ndarray, counts: np.ndarray) -> int:
        """Write each unit's count of the spikes that this block shows, and return their sum."""
        known = np.concatenate([self.past, block], dtype=np.float32)
        new = known[self.windows].reshape(self.block, -1) @ self.weights
        sources, settings = np.concatenate([self.sources, new]), self.settings
        self.past, self.sources = known[self.block :], sources[self.block :]
        times = self.blocks * self.block, self.reach, self.least_gap
        rule = (
            settings.threshold,
            settings.least_clearance,
            1 / (settings.height_spikes or math.inf),
        )
        return _detect(sources, self.units, self.trained_heights, counts, *times, *rule)

    def _check(self, power: float, spikes: int) -> None:
        """Once a second, say what is wrong with the EMG."""
        self.suspicions = self.suspicions + self.electrodes.suspect
        self.sums = np.add(self.sums, (1, power, self.electrodes.usual_misfit, spikes))
        if (blocks := self.sums[0]) < _CHECK_S / BLOCK_S:
            return
        (low, high, usual_misfit), now_s = self.usual, self.blocks * self.block / self.rate_hz
        level, disagreement = np.sqrt(self.sums[1] / blocks), self.sums[2] / blocks
        bad = self.channels[self.suspicions > blocks / 4].tolist()
        is_missed = level > _STRONG * high and self.sums[3] < _LEAST_RATE_HZ * len(
            self.trained_heights
        )
        self.suspicions, self.sums = 0 * self.suspicions, 0 * self.sums
        if self.factor != 1 and level and self._factor_for(level / (self.factor or 1)) == 1:
            self.factor = 1.0  # the start was an amplifier's settling, and no other unit
            self._warn("unit after all", f"from {now_s:.1f} s the EMG is taken as it is after all")
        elif disagreement > 3 * usual_misfit * max(level / high, 1) ** 2 or 3 * len(bad) > len(
            self.channels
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


@kernel(_nrt=False)
def _band_pass(
    samples: np.ndarray,
    sections: np.ndarray,
    memory: np.ndarray,
    levels: np.ndarray,
    clean: np.ndarray,
    lost: np.ndarray,
) -> None:
    """SciPy's `sosfilt`, less the first value so that it starts without a step. A loss is held."""
    for time in range(len(samples)):
        for k in range(samples.shape[1]):
            lost[time, k] = not abs(samples[time, k]) < 1e30
            if not lost[time, k]:
                levels[0, k] = samples[time, k] if math.isnan(levels[0, k]) else levels[0, k]
                levels[1, k] = samples[time, k] - levels[0, k]
            x = levels[1, k]
            for n in range(len(sections)):
                y = sections[n, 0] * x + memory[n, 0, k]
                memory[n, 0, k] = sections[n, 1] * x - sections[n, 4] * y + memory[n, 1, k]
                memory[n, 1, k] = sections[n, 2] * x - sections[n, 5] * y
                x = y if abs(y) > 1e-150 else 0.0  # a flat channel would fade into slow denormals
            clean[time, k] = x


@kernel(_nrt=False)
def _detect(
    sources: np.ndarray,
    state: np.ndarray,
    heights: np.ndarray,
    counts: np.ndarray,
    first_sample: int,
    reach: int,
    least_gap: int,
    threshold: float,
    least_clearance: float,
    pace: float,
) -> int:
    """Count the spikes in [2·reach + block, unit] sources, and move the gains towards them."""
    block, units, total = len(sources) - 2 * reach, len(heights), 0
    for unit in range(units):
        power = 0.0
        for time in range(2 * reach, len(sources)):
            power += sources[time, unit] ** 2 / block
        state[_POWER, unit] += BLOCK_S / _NOISE_S * (power - state[_POWER, unit])
        usual = heights[unit] * state[_SHARED_GAIN, 0] * state[_OWN_GAIN, unit]
        least = max(threshold * usual, least_clearance * math.sqrt(state[_POWER, unit]))
        for time in range(block):
            height = sources[time + reach, unit]
            is_spike = (
                height > least and first_sample + time - state[_LAST_SPIKE, unit] >= least_gap
            )
            for other in range(time, time + (2 * reach + 1) * is_spike):
                is_spike = is_spike and sources[other, unit] <= height
            if not is_spike:
                continue
            counts[unit], total, state[_LAST_SPIKE, unit] = (
                counts[unit] + 1,
                total + 1,
                first_sample + time,
            )
            # False spikes are low, and must not draw the threshold down to more of them.
            ratio = min(height / usual, 1.5) if height > usual else math.sqrt(height / usual)
            # The shared gain carries along the units that are silent.
            shared = state[_SHARED_GAIN, 0] * ratio ** (pace / units)
            state[_SHARED_GAIN, 0] = min(max(shared, _SHARED_RANGE[0]), _SHARED_RANGE[1])
            own = state[_OWN_GAIN, unit] * ratio**pace
            state[_OWN_GAIN, unit] = min(max(own, _OWN_RANGE[0]), _OWN_RANGE[1])
    return total
