"""Carry a stream over the samples that its sensor lost or garbled."""

from typing import NamedTuple

import numpy as np

from _somatozoo.errors import InputError

_LONGEST_LOSS_S = 1.0
_STRAY_RUN = 3  # samples; a longer excursion is left to the check of the signals' range


class Held(NamedTuple):
    """What a stream remembers in order to bridge a loss."""

    last: np.ndarray | None = None  # [channel]: the newest sound values; NaN before there is one
    lost: np.ndarray | None = None  # [channel]: for how many samples each has been held
    waiting: np.ndarray | None = None  # the first samples, until every channel has had a value


def bridged(
    samples: np.ndarray, held: Held, first_sample: int, rate_hz: float, reach: float, counts: bool
) -> tuple[np.ndarray, Held, str]:
    """Return [time, channel] samples in which each channel holds its value through short damage.

    A value is stray if it jumps by more than `reach` and comes back at once. The text names the
    first damage, if there is any.
    """
    samples = samples if held.waiting is None else np.concatenate([held.waiting, samples])
    if not len(samples):
        return samples, held, ""
    last = samples[0] if held.last is None else held.last
    # False for NaN too. This is all that sound samples cost.
    if (np.abs(samples - last) < reach).all():
        return samples, Held(samples[-1].copy()), ""
    longest, known = max(round(_LONGEST_LOSS_S * rate_hz), 5), np.isfinite(samples)
    if held.last is None and not counts:
        if not known.any(0).all() and len(samples) <= longest:
            return samples[:0], Held(waiting=samples.copy()), ""
        firsts = [
            column[ok][: 2 * _STRAY_RUN + 1] for column, ok in zip(samples.T, known.T, strict=True)
        ]
        usual = np.array([np.median(each) if len(each) else np.nan for each in firsts])
        last = samples[known.argmax(0), np.arange(samples.shape[1])]
        last = np.where(np.abs(last - usual) < reach, last, usual)
    mended, lost = (
        samples.copy(),
        np.zeros(len(last), int) if held.lost is None else held.lost.copy(),
    )
    with np.errstate(invalid="ignore"):
        far = known & ~(np.abs(samples - last) < reach) & (reach < np.inf)
    damage: list[tuple[int, int]] = []
    for channel in np.flatnonzero((~known | far).any(0) | (lost > 0)).tolist():
        edges = np.diff(~known[:, channel] | far[:, channel], prepend=False, append=False)
        before, lost[channel] = lost[channel], 0
        for start, stop in np.flatnonzero(edges).reshape(-1, 2):
            run = stop - start + before * (not start)
            if far[start:stop, channel].any() and run > _STRAY_RUN:
                continue
            if run > longest:
                raise InputError(
                    f"sample {first_sample + start}, channel {channel} (from 0) is NaN or "
                    f"infinite, and so are {run} in a row: that is too long a loss to bridge"
                )
            mended[start:stop, channel] = (
                0 if counts else mended[start - 1, channel] if start else last[channel]
            )
            lost[channel] = run * (stop == len(samples))
            damage.append((start, channel))
    said = ""
    if damage:
        sample, channel = min(damage)
        value = f"{samples[sample, channel]:g}".replace("nan", "NaN")
        said = (
            f"sample {first_sample + sample}, channel {channel} (from 0) is {value}. Through such "
            + (
                "losses no events are counted"
                if counts
                else "losses and stray values, a channel holds its last value"
            )
        )
    return mended, Held(mended[-1].copy(), lost), said
