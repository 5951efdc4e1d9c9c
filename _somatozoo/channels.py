"""Match a file's channels to a model's, or to another file's, by their names.

A model keeps the names of its training data's channels, and so do saved EMG filters. Files, piped
lines and DataFrames are matched to them:

- The same names in any order are matched. Further columns are left out, with a warning.
- A missing channel is an error that names it.
- As many channels under other names are matched by number or position, with a warning.
- Channels without names go by position.
- If the model knows no names, `ch2, ch1, ...` are sorted by number, with a warning. Other names go
  by position.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath, PureWindowsPath
from typing import Any

from _somatozoo.errors import InputError
from _somatozoo.names import normalise_name

log = logging.getLogger("datamodules.channels")  # where programs listen for the readers

Names = Sequence[str] | None
Order = list[int] | None  # the columns to take; None leaves them as they are


def distinct_names(names: Sequence[str], channels: int) -> list[str] | None:
    """Normalised names, if they tell every channel from the others."""
    names = [normalise_name(name) for name in names]
    distinct = set(map(_key, names)) - {""}
    return names if len(names) == len(distinct) == channels else None


def column_names(table: Any) -> list[str] | None:
    """The names in a DataFrame, in one of its rows, or in an array of records, if it has any."""
    names = getattr(getattr(table, "dtype", None), "names", None) or getattr(table, "columns", None)
    if names is None and hasattr(table, "iloc"):
        names = table.index
    return list(names) if names is not None and all(isinstance(n, str) for n in names) else None


def _key(name: str) -> str:
    """'FBG 01' and 'fbg1' are one channel, but '1_12' and '11_2' are two."""
    return " ".join(word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\d_]+", name))


def _by_number(names: Sequence[str]) -> Order:
    """The order of names that differ in one number alone, such as ch2, ch10 and ch1."""
    words = [_key(name).split() for name in names]
    if len(set(map(len, words))) > 1:
        return None
    varying = [place for place in zip(*words, strict=True) if len(set(place)) > 1]
    if len(varying) != 1 or not all(word.isdecimal() for word in varying[0]):
        return None
    return sorted(range(len(names)), key=lambda column: int(varying[0][column]))


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:4]) + ", ..." * (len(names) > 4)


def order_by_name(names: Sequence[str], wanted: Sequence[str]) -> Order:
    """The column of each wanted channel, or None if one is missing."""
    columns = {_key(name): column for column, name in enumerate(names)}
    found = [columns[key] for key in map(_key, wanted) if key in columns]
    return found if len(found) == len(wanted) else None


def order_for_model(names: Names, trained: Mapping[str, Any]) -> Order:
    """`trained` describes the model's training data. Whatever is taken on trust is logged."""
    if names is None:
        return None
    wanted = trained.get("channel_names")
    order = _named_order(names, wanted) if wanted else _numbered_order(names, trained)
    return None if order == list(range(len(names))) else order


def _named_order(names: Sequence[str], wanted: Sequence[str]) -> Order:
    if (order := order_by_name(names, wanted)) is not None:
        if spare := [name for column, name in enumerate(names) if column not in order]:
            log.warning("the model has no channel %s, which is left out", _some(spare))
        return order
    keys, wanted_keys = list(map(_key, names)), list(map(_key, wanted))
    missing = [name for name in wanted if _key(name) not in keys]
    moved = any(key in keys and keys.index(key) != k for k, key in enumerate(wanted_keys))
    if moved or len(names) != len(wanted):
        raise InputError(
            f"the model takes the {len(wanted)} channels {_some(wanted)}, and these {len(names)} "
            f"lack {_some(missing)}. Name the columns as in training"
        )
    theirs, ours = _by_number(names), _by_number(wanted)
    order = [theirs[ours.index(k)] for k in range(len(ours))] if theirs and ours else None
    log.warning(
        "no channel is named %s, as in training; they are matched by their %s",
        *(_some(missing), "numbers" if order else "position"),
    )
    return order


def _numbered_order(names: Sequence[str], trained: Mapping[str, Any]) -> Order:
    """A model that knows no names takes ch1 for its first channel, and ch2 for its second."""
    order = _by_number(names)
    if order is None or order == sorted(order):
        return None
    source = str(trained.get("name", ""))
    from_a_file = PurePosixPath(source).is_absolute() or PureWindowsPath(source).is_absolute()
    # An older checkpoint does not say whether its training table had this very order.
    as_they_stand = from_a_file and "channel_names" not in trained
    log.warning(
        "the channels (%s) are not in the order of their numbers, and the model knows no names: "
        "they are taken %s",
        *(_some(names), "as they stand" if as_they_stand else "by number"),
    )
    return None if as_they_stand else order
