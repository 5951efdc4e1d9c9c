"""A simulated hand that follows the protocol of Baracat et al. 2025.

The motor-unit pools are after Fuglevand, Winter and Patla 1993: units are recruited in order,
fire faster with drive, and the later ones twitch harder. The constants are ours, not fitted.

`hand_sim` has five fingers and three trials of 25 s: a triangle to 30 %MVC of flexion, and then of
extension. Each muscle has 80 units, whose twitches sum to the force. The decoder sees some of them,
with spikes missed and false ones added. `datamodules.motor_units.write_hyser` writes the same hand
as 256 channels of EMG, with noise, mains hum and a bad electrode on each grid.
"""

from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from _somatozoo.limits import ARRAYS, check_size
from _somatozoo.names import FINGERS
from _somatozoo.settings import Settings
from datamodules.motor_units.recording import (
    EXTENSOR,
    FLEXOR,
    Contraction,
    Recording,
    digest_of,
    flatten,
    numbered,
)
from datamodules.splits import TEST, TRAIN

FORCE_RATE_HZ = 100.0
_STEP_S = 0.001
_POOL_UNITS = 80  # of each muscle; a decomposition finds only some
_LEAST_RATE_HZ, _MOST_RATE_HZ = 7.0, 30.0
_HZ_PER_PCT_MVC = 0.4
_INTERVAL_CV = 0.15
_TWITCH_S = 0.05
_COACTIVATION = {FLEXOR: 0.2, EXTENSOR: 0.08}  # the share of drive that it gets as antagonist

Share = Annotated[float, Field(ge=0, lt=1)]


class Task(NamedTuple):
    """One trial of one finger, as it really was."""

    force_pct_mvc: np.ndarray  # [time]
    trains_s: dict[str, list[np.ndarray]]  # by muscle: the units that a decomposition would find


class HandSimulator(Settings):
    """Five finger tasks, each with units of its own. Trial k holds every task's k-th repeat."""

    seed: NonNegativeInt = 0
    fingers: Annotated[int, Field(ge=1, le=5)] = 5
    trials: PositiveInt = 3
    duration_s: Annotated[float, Field(ge=2, le=3600)] = 25.0
    peak_pct_mvc: Annotated[float, Field(ge=5, le=100)] = 30.0
    flexor_units: Annotated[int, Field(ge=0, le=1000)] = 16  # for each finger
    extensor_units: Annotated[int, Field(ge=0, le=1000)] = 10
    missed_fraction: Share = 0.1  # of the spikes, which the decoder does not see
    false_rate_hz: NonNegativeFloat = 0.3  # of false spikes in each unit
    # How far rates and recruitment thresholds move from trial to trial, as a relative SD.
    variability: Annotated[float, Field(ge=0, le=0.3)] = 0.08

    @model_validator(mode="after")
    def _has_units(self) -> Self:
        if not self.flexor_units + self.extensor_units:
            raise ValueError("there are no motor units; raise flexor_units or extensor_units")
        return self

    @property
    def units(self) -> dict[str, int]:
        return {FLEXOR: self.flexor_units, EXTENSOR: self.extensor_units}

    def simulate(self) -> Recording:
        """The spikes as a decomposition would give them, some missed and some false."""
        spikes = (
            self.trials * self.fingers * self.duration_s * sum(self.units.values()) * _MOST_RATE_HZ
        )
        check_size(16 * spikes, ARRAYS, "data.simulator: so many trials of that duration_s make")
        fingers, trials = list(FINGERS[: self.fingers]), []
        for trial in range(self.trials):
            random = np.random.default_rng([self.seed, 2, trial])
            tasks = [self.task(finger, trial) for finger in range(self.fingers)]
            trains_s = [
                self._decomposed(train_s, random)
                for task in tasks
                for muscle in task.trains_s.values()
                for train_s in muscle
            ]
            force = np.stack([task.force_pct_mvc for task in tasks], 1)
            trials.append(Contraction(*flatten(trains_s), force, len(force) / FORCE_RATE_HZ))
        groups = [group for group, units in self.units.items() for _ in range(units)]
        return Recording(
            trials,
            numbered(len(groups) * len(fingers)),
            FORCE_RATE_HZ,
            fingers,
            unit_groups=groups * len(fingers),
            unit_fingers=[finger for finger in fingers for _ in groups],
            unit_set=digest_of(["hand_sim", self.seed, self.units, self.peak_pct_mvc]),
            split=np.array([TRAIN] + [TEST] * (self.trials - 1)) if self.trials > 1 else None,
            simulated=True,
        )

    def task(self, finger: int, trial: int) -> Task:
        anatomy = np.random.default_rng([self.seed, 0, finger])
        random = np.random.default_rng([self.seed, 1, finger, trial])
        time_s = np.arange(round(self.duration_s / _STEP_S)) * _STEP_S
        target = np.interp(time_s / self.duration_s, [0, 0.25, 0.75, 1], [0, 1, -1, 0])
        # Nobody follows the target exactly.
        effort = self.peak_pct_mvc * (target + 0.05 * _wander(random, len(time_s), 0.4))
        force, trains_s = np.zeros(len(time_s)), {}
        for muscle, sign in ((FLEXOR, 1), (EXTENSOR, -1)):
            drive = np.maximum(sign * effort, -sign * effort * _COACTIVATION[muscle])
            pool = max(_POOL_UNITS, self.units[muscle])
            thresholds = self.peak_pct_mvc * np.geomspace(0.03, 0.9, pool)
            twitches = np.geomspace(1, 20, pool)
            twitches *= self.peak_pct_mvc / (twitches @ _rate_hz(self.peak_pct_mvc, thresholds))
            # Surface electrodes favour the larger units.
            odds = np.sqrt(twitches) / np.sqrt(twitches).sum()
            found = np.sort(anatomy.choice(pool, self.units[muscle], replace=False, p=odds))

            thresholds *= np.exp(self.variability * random.standard_normal(pool))
            gains = np.exp(self.variability * (random.normal() + random.normal(size=pool)) / 2**0.5)
            spikes = [
                _discharge(gain * _rate_hz(drive, threshold), random)
                for gain, threshold in zip(gains, thresholds, strict=True)
            ]
            steps, units = flatten(spikes)
            impulses = np.bincount(steps.astype(int), twitches[units], len(time_s)) / _STEP_S
            keep = np.exp(-_STEP_S / _TWITCH_S)  # a critically damped twitch of unit area
            force += sign * lfilter([(1 - keep) ** 2], [1, -2 * keep, keep**2], impulses)
            trains_s[muscle] = [
                (spikes[u] + random.random(len(spikes[u]))) * _STEP_S for u in found
            ]
        sampled = force[:: round(1 / FORCE_RATE_HZ / _STEP_S)]
        return Task(sampled + random.normal(0, 0.2, len(sampled)), trains_s)

    def _decomposed(self, train_s: np.ndarray, random: np.random.Generator) -> np.ndarray:
        false = random.poisson(self.false_rate_hz * self.duration_s)
        kept_s = train_s[random.random(len(train_s)) >= self.missed_fraction]
        return np.concatenate([kept_s, random.uniform(0, self.duration_s, false)])


def _rate_hz(drive: np.ndarray | float, threshold: np.ndarray | float) -> np.ndarray:
    rate_hz = np.minimum(_LEAST_RATE_HZ + _HZ_PER_PCT_MVC * (drive - threshold), _MOST_RATE_HZ)
    return np.where(drive > threshold, rate_hz, 0)


def _discharge(rate_hz: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The steps at which the integral of the rate passes marks about one apart."""
    phase = np.cumsum(rate_hz) * _STEP_S
    gaps = random.normal(1, _INTERVAL_CV, int(2 * phase[-1]) + 1).clip(min=0.5)
    marks = np.cumsum(gaps) - random.random() * gaps[0]
    return np.searchsorted(phase, marks[marks < phase[-1]])


def _wander(random: np.random.Generator, steps: int, smoothness_s: float) -> np.ndarray:
    """Slow noise of about unit variance."""
    width = smoothness_s / _STEP_S / 10
    coarse = gaussian_filter1d(random.standard_normal(steps // 10 + 2), width, mode="wrap")
    return np.interp(np.arange(steps) / 10, np.arange(len(coarse)), coarse) * (3.54 * width) ** 0.5
