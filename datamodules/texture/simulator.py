"""A fingertip on gratings, after the apparatus of Oddo et al. 2016.

The paper gives the protocol but no model of the fingertip. This one is ours:

    S± = load · (common ± shear(t) / 2) + noise

While the surface slides, the shear is the grating's square profile (+1 on a ridge, −1 in
a groove of equal width) as a Gaussian patch of skin feels it. Its size and the patch's
width are set so that the paper's afferent fires the paper's number of spikes per ridge.
"""

import functools
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt
from scipy.special import erf

from _somatozoo.limits import ARRAYS, check_size
from _somatozoo.settings import Settings
from datamodules.store import LazyTrials
from datamodules.trials import Trials

# The periods of the halves of the paper's surfaces Δ0.0, Δ1.0, Δ2.0 and Δ2.5.
SURFACES_MM = ((1.5, 1.5), (2.0, 1.0), (3.0, 1.0), (3.0, 0.5))
INDENT_S, HOLD_S, DETACHED_S = 4.0, 2.0, 3.0  # before a slide, after it, between the halves

_SHEAR_V_PER_MN = 1e-3 / 400
_COMMON_V_PER_MN = 4e-3 / 400
_PATCH_SIGMA_MM = 0.08
_RAMP_S = 0.02  # for shear and load to build up

Spread = Annotated[float, Field(ge=0, le=0.5)]


class GratingSimulator(Settings):
    """`slides`: one slide a trial, labelled by its period.

    `pairs`: the paper's protocol. A trial presents both halves of a surface, and is labelled
    by whether the first is coarser, finer or the same. A session holds each surface twice in
    each order, shuffled.
    """

    # One slide a trial, or the paper's two halves of a surface.
    protocol: Literal["slides", "pairs"] = "slides"
    # For `slides`.
    periods_mm: tuple[PositiveFloat, ...] = Field(default=(0.5, 1.0, 1.5, 2.0, 3.0), min_length=1)
    repeats: PositiveInt = 60  # slides of each period
    # For `pairs`; the paper's four.
    surfaces_mm: tuple[tuple[PositiveFloat, PositiveFloat], ...] = Field(
        default=SURFACES_MM, min_length=1
    )
    sessions: PositiveInt = 5  # of 16 pairs
    speed_mm_s: PositiveFloat = 10.0
    load_mn: PositiveFloat = 400.0
    slide_s: Annotated[float, Field(ge=0.01, le=600)] = 2.0
    rate_hz: Annotated[float, Field(ge=100, le=1e5)] = 380.0
    noise_v: NonNegativeFloat = 5e-5  # white, on each channel
    # Log-normal spreads: from slide to slide, and from ridge to ridge.
    speed_spread: Spread = 0.01
    load_spread: Spread = 0.05
    ridge_spread: Spread = 0.05
    seed: NonNegativeInt = 0

    def simulate(self) -> Trials:
        pairs = 8 * self.sessions * len(self.surfaces_mm)
        slides = self.repeats * len(self.periods_mm) if self.protocol == "slides" else pairs
        size_bytes = 16 * slides * self.slide_s * self.rate_hz
        check_size(size_bytes, ARRAYS, "data.simulator: so many repeats or sessions make")
        random = np.random.default_rng(self.seed)
        if self.protocol == "slides":
            periods_mm = np.tile(self.periods_mm, self.repeats)[:, None]
            labels = [f"{period_mm:g}mm" for period_mm in periods_mm[:, 0]]
            starts_s, duration_s = np.zeros(1), self.slide_s
        else:
            session = [*self.surfaces_mm, *(pair[::-1] for pair in self.surfaces_mm)] * 2
            periods_mm = np.concatenate([random.permutation(session) for _ in range(self.sessions)])
            answers = {1: "coarser", -1: "finer", 0: "same"}
            labels = [answers[np.sign(first - second)] for first, second in periods_mm]
            half_s = INDENT_S + self.slide_s + HOLD_S
            starts_s = INDENT_S + np.array([0, half_s + DETACHED_S])
            duration_s = 2 * half_s + DETACHED_S
        time_s = np.arange(round(duration_s * self.rate_hz)) / self.rate_hz
        trials = len(periods_mm)
        signals = LazyTrials(
            (trials, len(time_s), 2), functools.partial(self._trial, time_s, starts_s, periods_mm)
        )
        windows_s = np.stack([starts_s, starts_s + self.slide_s], 1)
        facts = {
            "periods_mm": periods_mm,
            "slides_s": np.tile(windows_s, (trials, 1, 1)),
            "speed_mm_s": np.full(trials, self.speed_mm_s),
        }
        names = ["period_mm"] if len(starts_s) == 1 else ["first_period_mm", "second_period_mm"]
        known = {"labels": labels, "targets": periods_mm, "target_names": names, "facts": facts}
        return Trials(signals, np.full(trials, len(time_s)), self.rate_hz, **known)  # type: ignore[arg-type]

    def _trial(
        self, time_s: np.ndarray, starts_s: np.ndarray, periods_mm: np.ndarray, trial: int
    ) -> np.ndarray:
        """[time, (S+, S−)] in volts."""
        random = np.random.default_rng([self.seed, trial + 1])
        signals = random.normal(0, self.noise_v, (len(time_s), 2))
        for start_s, period_mm in zip(starts_s, periods_mm[trial], strict=True):
            load_mn = self.load_mn * random.lognormal(0, self.load_spread)
            speed_mm_s = self.speed_mm_s * random.lognormal(0, self.speed_spread)
            since_s = time_s - start_s
            pressed = _ramps(since_s + INDENT_S, INDENT_S + self.slide_s + HOLD_S)
            signals += (_COMMON_V_PER_MN * load_mn * pressed)[:, None]

            moving = (since_s >= 0) & (since_s < self.slide_s)
            travel_mm = speed_mm_s * since_s[moving] + random.uniform(0, period_mm)
            felt = self._felt_profile(travel_mm, period_mm, random)
            shear_v = _SHEAR_V_PER_MN * load_mn * felt * _ramps(since_s[moving], self.slide_s)
            signals[moving] += shear_v[:, None] * [0.5, -0.5]
        return signals

    def _felt_profile(
        self, travel_mm: np.ndarray, period_mm: float, random: np.random.Generator
    ) -> np.ndarray:
        """Each ridge within reach adds a blurred box, centred on a multiple of the period."""
        reach = int(4 * _PATCH_SIGMA_MM / period_mm) + 1
        ridges = np.round(travel_mm / period_mm).astype(int)[:, None] + np.arange(-reach, reach + 1)
        heights = random.lognormal(0, self.ridge_spread, ridges.max() + reach + 1)[ridges + reach]
        from_centre_mm = travel_mm[:, None] - ridges * period_mm
        rising, falling = (
            erf((from_centre_mm + edge_mm) / (2**0.5 * _PATCH_SIGMA_MM))
            for edge_mm in (period_mm / 4, -period_mm / 4)
        )
        return (heights * (rising - falling)).sum(1) - 1


def _ramps(since_s: np.ndarray, duration_s: float) -> np.ndarray:
    """1 from 0 to `duration_s` and 0 outside, with short ramps on the inside."""
    return np.clip(np.minimum(since_s, duration_s - since_s) / _RAMP_S, 0, 1)
