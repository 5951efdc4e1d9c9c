"""Check that force and spikes belong together, crop them, and bring the force to %MVC.

- One unit, or force in one direction, is enough. Only that direction's population is built.
- A unit that is silent throughout training keeps its id and gets no synapses. Data without a unit
  that fires in training is refused.
- Spikes beyond the force trace are left out with a warning, or refused if they are the majority.
- Strong force for over 5 s after the last spike gets a warning that suggests `--data.until_s`.
- Spike times in milliseconds or samples are refused. So are sample 0 in a format that counts from
  1, and a cut-off or missing `.dat`.
- Force that peaks below 1.5 or above 150, or spans less than 1.5, is refused as not %MVC. Newtons
  within that range cannot be told from %MVC.
"""

import logging
import math

import numpy as np

from _somatozoo.errors import InputError
from datamodules.motor_units.recording import Contraction
from datamodules.repair import find_patches, warn_of_repairs

log = logging.getLogger(__name__)

_LEAST_PEAK_PCT_MVC, _MOST_PEAK_PCT_MVC = 1.5, 150.0
_LONGEST_SILENCE_S = 5.0


def is_pct_mvc(peak: float) -> bool:
    return _LEAST_PEAK_PCT_MVC <= peak <= _MOST_PEAK_PCT_MVC


def cropped(trial: Contraction, rate_hz: float, until_s: float | None) -> Contraction:
    """The trial before `until_s`."""
    if until_s is None or trial.force is None or until_s * rate_hz >= len(trial.force):
        return trial
    samples = math.ceil(until_s * rate_hz - 1e-6)
    spikes = np.searchsorted(trial.spike_times_s, until_s)
    return Contraction(
        trial.spike_times_s[:spikes], trial.spike_units[:spikes], trial.force[:samples], until_s
    )


def with_sound_force(trial: Contraction, rate_hz: float, where: str) -> Contraction:
    """The trial with a few missing or stray values of its force filled in. Many are refused."""
    force = trial.force
    assert force is not None

    def fault(_: int, sample: int, finger: int) -> str:
        found = "NaN" if np.isnan(force[sample, finger]) else f"{force[sample, finger]:g}"
        return f"the force has {found} at sample {sample}, finger {finger} (counted from 0)"

    patches, repairs = find_patches(lambda _: force, [len(force)], rate_hz, fault)
    warn_of_repairs(where, repairs)
    return trial._replace(force=patches[0].applied(force)) if patches else trial


def in_pct_mvc(trials: list[Contraction], offset: float, mvc: float | None) -> list[Contraction]:
    """100·(force − offset)/mvc. Force that cannot be in %MVC even so is refused."""
    forces = [trial.force for trial in trials if trial.force is not None]
    forces = [(force - offset) * (100 / mvc if mvc else 1) for force in forces]
    low, high = min(force.min() for force in forces), max(force.max() for force in forces)
    if low == high:
        raise InputError(f"the force is constant at {low:g}, so there is nothing to decode")
    # A sensor's volts can lie in the range of %MVC, but then they hardly move.
    if not is_pct_mvc(max(-low, high)) or high - low < _LEAST_PEAK_PCT_MVC:
        found = f"the force runs from {low:.3g} to {high:.3g}"
        raise InputError(
            f"{found} %MVC after scaling; check --data.force_mvc and --data.force_offset"
            if mvc
            else f"{found}, which is plainly not %MVC. Give the value at rest with "
            "--data.force_offset, and the maximal contraction above it with --data.force_mvc"
        )
    return [trial._replace(force=force) for trial, force in zip(trials, forces, strict=True)]


def aligned(trial: Contraction, rate_hz: float, where: str) -> Contraction:
    """The trial without any spikes beyond its force. Any mismatch is refused or reported."""
    assert trial.force is not None
    times_s, duration_s = trial.spike_times_s, len(trial.force) / rate_hz
    inside = int(np.searchsorted(times_s, duration_s))
    if beyond := len(times_s) - inside:
        found = (
            f"{beyond} of {len(times_s)} spikes lie beyond the force trace, which ends at "
            f"{duration_s:g} s (the last is at {times_s[-1]:g} s)"
        )
        if beyond > inside:
            raise InputError(
                f"{found}. Are the times in seconds from its first sample, and is its rate right? "
                "If so, crop both with --data.until_s"
            )
        log.warning("%s: %s; they are left out", where, found)
    strength = np.abs(trial.force).max(1)
    strong_s = np.flatnonzero(strength > strength.max() / 2) / rate_hz
    if inside and (strong_s > times_s[inside - 1]).sum() / rate_hz > _LONGEST_SILENCE_S:
        log.warning(
            "%s: there is strong force until %.1f s, but no spike after %.1f s. If only a part "
            "was decomposed, crop it with --data.until_s",
            *(where, strong_s[-1], times_s[inside - 1]),
        )
    duration_s = min(duration_s, trial.duration_s or duration_s)
    return Contraction(times_s[:inside], trial.spike_units[:inside], trial.force, duration_s)
