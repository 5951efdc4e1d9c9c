"""Simulated presses on the forearm skin.

`forearm_sim` is the 21-sensor skin, pressed with varied force, ramps, sensor gain, creep, noise and
drift. Every fifth press is a test press. A press stretches the fibre, and each sensor reads the
strain averaged along it. Several contacts add linearly.

`benchmarks/fit_fibre.py` fits the fibre's six constants to the 8 real presses of `ortone2026`, and
to the answers of the published efficient SC-BIO. The published SF-DIR takes no part in the fit, but
it was consulted while the model was built.

The simulated negative field is two lobes along the fibre, about 30 mm from the sensor and empty at
the centre, so an exponential describes it badly. It is as regular as the positive field, which the
real one is not, and the strongest shifts are too small.
"""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from _somatozoo.limits import ARRAYS, check_size
from _somatozoo.settings import Settings
from datamodules.skin import forearm
from datamodules.skin.fibre import Fibre
from datamodules.splits import TEST, TRAIN
from datamodules.store import LazyTrials
from datamodules.trials import Trials

Range = tuple[NonNegativeFloat, NonNegativeFloat]  # drawn uniformly for each press


class ForearmSimulator(Settings):
    """A config's `data.simulator` section. A trial is rest, a ramp, a hold, a ramp and rest."""

    presses: PositiveInt = 2026
    seed: NonNegativeInt = 0
    contacts: Annotated[int, Field(ge=1, le=4)] = 1  # simultaneous ones in each trial
    min_separation_mm: Annotated[float, Field(ge=0, le=40)] = 30.0
    fibre: Fibre = Fibre()
    duration_s: Annotated[float, Field(ge=0.1)] = 3.0
    onset_s: Range = (0.4, 0.6)
    ramp_s: Range = (0.02, 0.3)
    hold_s: Range = (1.5, 1.8)
    force_n: Range = (1.0, 2.2)
    tremor: NonNegativeFloat = 0.03  # the force's slow relative wobble
    gain_spread: NonNegativeFloat = 0.1  # of each sensor, from press to press
    creep: NonNegativeFloat = 0.03  # s.d. of the fraction of the shifts that outlasts the press
    noise_nm: NonNegativeFloat = 0.0002
    drift_nm: NonNegativeFloat = 0.0005  # each sensor's s.d. by the end of a trial

    @model_validator(mode="after")
    def _presses_fit(self) -> Self:
        for name in ("onset_s", "ramp_s", "hold_s", "force_n"):
            low, high = getattr(self, name)
            if low > high:
                raise ValueError(f"{name} must be [lowest, highest]")
        if self.onset_s[1] + 2 * self.ramp_s[1] + self.hold_s[1] > self.duration_s + 1e-9:
            raise ValueError("duration_s is too short for onset_s, two ramps and hold_s")
        return self

    def simulate(self) -> Trials:
        """Only the positions are drawn now. Signals are made when a trial is read."""
        values = self.presses * self.duration_s * forearm.RATE_HZ * len(forearm.SENSORS_MM)
        # They are never in memory together, but each is made once before anything else happens.
        check_size(
            4 * values, 10 * ARRAYS, "data.simulator: so many presses of that duration_s make"
        )
        generator = np.random.default_rng([self.seed, self.contacts])
        positions_mm = np.stack([self._draw_contacts(generator) for _ in range(self.presses)])
        trials = _Trials(self, positions_mm)
        shape = (self.presses, len(trials.time_s))
        return Trials(
            LazyTrials((*shape, len(forearm.SENSORS_MM)), trials.signals_nm),
            np.full(*shape),
            forearm.RATE_HZ,
            positions_mm,
            LazyTrials(shape, trials.total_force_n),
            forearm.SENSORS_MM,
            # By number, so that a press that trained one model tests none, however many are made.
            np.where(np.arange(self.presses) % 5 == 4, TEST, TRAIN),
        )

    def _draw_contacts(self, generator: np.random.Generator) -> np.ndarray:
        """Uniform over the skin's area, and far enough apart."""
        squared_radii = forearm.radius_mm(np.array(forearm.Z_RANGE_MM)) ** 2
        radii_and_z = (
            forearm.radius_mm(np.array(forearm.Z_RANGE_MM[::-1])),
            forearm.Z_RANGE_MM[::-1],
        )
        while True:
            radius_mm = np.sqrt(
                generator.uniform(squared_radii[1], squared_radii[0], self.contacts)
            )
            theta_rad = generator.uniform(*forearm.THETA_RANGE_RAD, self.contacts)
            points_mm = forearm.unroll(theta_rad, np.interp(radius_mm, *radii_and_z))
            apart_mm = np.linalg.norm(points_mm[:, None] - points_mm, axis=2)
            if (apart_mm[np.triu_indices(self.contacts, 1)] >= self.min_separation_mm).all():
                return points_mm


class _Trials:
    """Each trial has its own random streams, so it is the same whenever it is read."""

    def __init__(self, settings: ForearmSimulator, positions_mm: np.ndarray) -> None:
        self.settings = settings
        self.time_s = np.arange(round(settings.duration_s * forearm.RATE_HZ)) / forearm.RATE_HZ
        # In small groups: the fibre model's arrays are [press, point along the fibre].
        groups = np.array_split(positions_mm.reshape(-1, 2), len(positions_mm) // 64 + 1)
        responses = np.concatenate([settings.fibre.shifts_nm_per_n(group) for group in groups])
        self.shifts_nm_per_n = responses.reshape(*positions_mm.shape[:2], -1)

    def forces_n(self, trial: int) -> np.ndarray:
        """[time, contact]"""
        settings, time_s = self.settings, self.time_s[:, None]
        generator = np.random.default_rng([settings.seed, trial, 0, 1])
        onset_s, rise_s, hold_s, fall_s = (
            generator.uniform(*bounds)
            for bounds in (settings.onset_s, settings.ramp_s, settings.hold_s, settings.ramp_s)
        )
        corners_s = np.cumsum([onset_s, rise_s, hold_s, fall_s])
        envelope = np.interp(time_s, corners_s, [0, 1, 1, 0])
        cycles = generator.uniform(0.5, 3, settings.contacts) * time_s
        wobble = np.sin(2 * np.pi * (cycles + generator.random(settings.contacts)))
        peak_n = generator.uniform(*settings.force_n, settings.contacts)
        return peak_n * envelope * (1 + settings.tremor * wobble)

    def total_force_n(self, trial: int) -> np.ndarray:
        return self.forces_n(trial).sum(1)

    def signals_nm(self, trial: int) -> np.ndarray:
        settings = self.settings
        generator = np.random.default_rng([settings.seed, trial, 0, 2])
        forces_n = self.forces_n(trial)
        released_n = np.maximum.accumulate(forces_n) - forces_n
        forces_n += generator.normal(0, settings.creep) * released_n
        shifts_nm = forces_n @ self.shifts_nm_per_n[trial]
        sensors = shifts_nm.shape[1]
        shifts_nm *= generator.lognormal(0, settings.gain_spread, sensors)
        drift_nm = generator.normal(0, settings.drift_nm, sensors) / settings.duration_s
        noise_nm = settings.noise_nm * generator.standard_normal(shifts_nm.shape, np.float32)
        return (shifts_nm + self.time_s[:, None] * drift_nm + noise_nm).astype(np.float32)
