"""A user's choice of channels, such as "0-7,12,EMG20"."""

import fnmatch
import re
from collections.abc import Sequence

import numpy as np

from _somatozoo.channels import order_by_name
from _somatozoo.errors import InputError, suggestion
from _somatozoo.names import normalise_name

Choice = str | int | tuple[str | int, ...] | None


def chosen_channels(
    keep: Choice, drop: Choice, count: int, names: Sequence[str] | None = None
) -> np.ndarray:
    """Return the numbers of the channels in `keep`, or of all, but for those in `drop`."""
    kept = range(count) if keep is None else _numbers(keep, count, names or ())
    chosen = np.setdiff1d(kept, [] if drop is None else _numbers(drop, count, names or ()))
    if len(chosen) < 2 <= count:
        raise InputError(
            f"{len(chosen)} of the {count} channels are chosen, and several are needed"
        )
    return chosen.astype(int)


def _numbers(choice: Choice, count: int, names: Sequence[str]) -> list[int]:
    numbers: list[int] = []
    for word in map(str, choice if isinstance(choice, tuple) else str(choice).split(",")):
        if span := re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", word):
            first, last = int(span[1]), int(span[2] or span[1])
            if not first <= last < count:
                raise InputError(f"there are no channels {word}; they count from 0 to {count - 1}")
            numbers += range(first, last + 1)
            continue
        pattern = "*".join(map(normalise_name, word.split("*")))
        found = [k for k, name in enumerate(names) if fnmatch.fnmatchcase(name, pattern)]
        if not (found := found or order_by_name(names, [pattern]) or []):
            hint = suggestion(pattern, names) if names else "This EMG names none; give numbers."
            raise InputError(f"there is no channel '{word}'. {hint}")
        numbers += found
    return numbers
