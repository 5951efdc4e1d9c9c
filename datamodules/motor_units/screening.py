"""Which of an EMG's samples and channels can show motor units."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from _somatozoo.errors import InputError
from datamodules.motor_units import conditioning
from datamodules.motor_units.artefacts import periodic_rate_hz, warn_of_artefact, without_artefacts
from datamodules.motor_units.recording import EMG

log = logging.getLogger(__name__)

_SHORTEST_S = 2.0
_LEAST_CHANNELS = 2
_FEWEST_LEVELS = 7
_GLANCE_S = 4.0
_SLOWEST_HZ, _SLOW_HZ = 500.0, 1000.0
_LOWEST_MEDIAN_HZ = 40.0  # of the power above 20 Hz; in surface EMG it is 50 to 150 Hz


class Grid(NamedTuple):
    name: str
    channels: np.ndarray  # its good electrodes
    clean: np.ndarray  # [time, good electrode], filtered


class Screened(NamedTuple):
    band_hz: tuple[float, float]
    notches_hz: list[float]
    pulses: np.ndarray  # the samples of a stimulator's, which were removed
    grids: Iterator[Grid]  # filtered one at a time, which bounds the memory


def screened(emg: EMG, band_hz: tuple[float, float], chosen: np.ndarray | None = None) -> Screened:
    """Return the `chosen` channels' grids that can be decomposed. The log names the rest."""
    _, rate_hz, grids, rejected = emg
    band_hz = band_hz[0], min(band_hz[1], 0.45 * rate_hz)
    if rate_hz > 0 and (rate_hz < _SLOWEST_HZ or band_hz[1] < 2 * band_hz[0]):
        raise InputError(
            f"{rate_hz:g} Hz is too slow for EMG to show motor units; about 2000 Hz is usual"
        )
    samples, pulses = checked(emg.samples, rate_hz)
    if rate_hz < _SLOW_HZ:
        log.warning("at %g Hz action potentials blur, so units may be missed or merged", rate_hz)
    names = np.array(grids if len(grids) else [""] * samples.shape[1], str)
    if len(names) != samples.shape[1]:
        raise InputError(f"{len(names)} grid names do not fit {samples.shape[1]} channels")
    chosen = np.arange(len(names)) if chosen is None else chosen
    # Idle inputs would hide the hum on the others.
    start = conditioning.filtered(
        samples[: round(_GLANCE_S * rate_hz), chosen], rate_hz, band_hz, ()
    )
    live = (
        chosen[~idle]
        if 2 < (idle := conditioning.idle_channels(start)).sum() < len(chosen)
        else chosen
    )
    some = samples if len(live) == len(names) else samples[:, live]
    notches_hz = conditioning.mains_lines_hz(some, rate_hz, band_hz[1])
    flickers = _flickering(np.asarray(emg.samples))
    usual_band = band_hz[0] >= _LOWEST_MEDIAN_HZ / 2 and band_hz[1] >= 4 * _LOWEST_MEDIAN_HZ

    def usable_grids() -> Iterator[Grid]:
        for grid in dict.fromkeys(names[chosen].tolist()):
            channels = chosen[names[chosen] == grid]
            clean = conditioning.filtered(samples[:, channels], rate_hz, band_hz, notches_hz)
            if (
                good := _usable(clean, channels, rejected, flickers[channels])
            ).sum() < _LEAST_CHANNELS:
                continue
            clean = np.ascontiguousarray(clean[:, good])
            median_hz = conditioning.median_frequency_hz(clean, rate_hz)
            if median_hz >= _LOWEST_MEDIAN_HZ or not usual_band:
                yield Grid(grid, channels[good], clean)
                continue
            log.warning(
                "channels %s are left out: half of their power lies below %.0f Hz, as in EEG and "
                "not in EMG. Is the rate right?",
                *(_listed(channels[good]), median_hz + 1),
            )

    return Screened(band_hz, notches_hz, pulses, usable_grids())


def _flickering(samples: np.ndarray) -> np.ndarray:
    """Return the inputs in which only the converter's last bits change, which looks like spikes."""
    some = samples[:: len(samples) // 10_000 + 1]
    return np.array([1 < len(np.unique(each)) <= _FEWEST_LEVELS for each in some.T])


def _usable(
    clean: np.ndarray, channels: np.ndarray, rejected: Sequence[int], flickers: np.ndarray
) -> np.ndarray:
    """Return which of a filtered grid's channels are neither idle nor bad, and name the others."""
    idle = conditioning.idle_channels(clean) | flickers
    good = np.zeros(len(channels), bool)
    if not idle.all():
        good[~idle] = conditioning.good_channels(clean[:, ~idle]) & ~np.isin(
            channels[~idle], rejected
        )
    # One or two are bad electrodes, as on any grid.
    if several := idle.sum() > 2:
        log.warning(
            "channels %s (from 0) hold only noise, as an unplugged input does, and are left out",
            _listed(channels[idle]),
        )
    if (bad := ~good & ~(idle & several)).any():
        log.info("leaving out the bad channels %s (from 0)", channels[bad].tolist())
    return good


def _listed(channels: np.ndarray) -> str:
    """As in '3, 8 to 19'."""
    runs = np.split(channels, np.flatnonzero(np.diff(channels) != 1) + 1)
    return ", ".join(f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs)


def checked(emg: ArrayLike, rate_hz: float, quiet: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return the EMG with its small damage mended and without a stimulator's pulses; and those."""
    samples = np.asarray(emg)
    if samples.dtype.kind not in "fiu" or samples.ndim != 2 or samples.shape[1] < _LEAST_CHANNELS:
        raise InputError(
            f"EMG must be numbers [time, channel], with several channels, not {list(samples.shape)}"
        )
    if not 0 < rate_hz < math.inf:
        raise InputError(f"the sampling rate must be a positive number, not {rate_hz:g}")
    if len(samples) < _SHORTEST_S * rate_hz:
        raise InputError(
            f"{len(samples)} samples at {rate_hz:g} Hz are less than the {_SHORTEST_S:g} s needed; "
            "is the EMG [time, channel]?"
        )
    unnamed = (lambda *_: "") if quiet else None
    samples, pulses = without_artefacts(conditioning.mended(samples, rate_hz, "", unnamed), rate_hz)
    if not quiet and (pulse_rate_hz := periodic_rate_hz(pulses, rate_hz)):
        warn_of_artefact(pulse_rate_hz)
    return samples, pulses
