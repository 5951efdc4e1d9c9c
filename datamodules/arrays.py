"""A user's own named arrays, from .npz, .h5, .mat, a pickle, or a folder of tables."""

import logging
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo import limits
from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.names import FINGERS, LABEL_COLUMNS
from datamodules.clock import bookkeeping_columns
from datamodules.folders import entries
from datamodules.formats import format_of
from datamodules.matlab import read_mat
from datamodules.pickles import read_pickle, unpickle
from datamodules.store import read_store
from datamodules.tables import normalise_name, read_table, read_words
from datamodules.tables.cells import plain

log = logging.getLogger(__name__)

RAGGED = ("discharge_times", "discard_channels")  # which MUedit 2 pickles
_MAIN = ("signals", "spike_times_s", "emg", "event_times_s")
# The arrays whose files may hold words, and the headings that may stand above those.
_WORDS = {
    "labels": LABEL_COLUMNS,
    "label": LABEL_COLUMNS,
    "split": (),
    "groups": ("group",),
    "target_names": ("target", "name", "names"),
    "channel_names": ("channel", "channels", "name", "names"),
    "spike_units": ("unit", "units", "spike_unit"),
    "unit_ids": ("unit", "units", "unit_id"),
    "unit_groups": ("unit_group", "group"),
    "unit_fingers": ("unit_finger", "finger"),
    "fingers": ("finger",),
}


def read_arrays(path: Path, names: Collection[str]) -> dict[str, Any]:
    """Everything in the file, by normalised name. From a folder, only the files in `names`."""
    kind = format_of(path)
    arrays: dict[str, Any]
    if kind == "folder":
        arrays = _read_folder(path, names)
    elif kind == "hdf5":
        arrays = read_store(path)
    elif kind == "pickle":
        arrays = read_pickle(path)
        if not isinstance(arrays, dict):
            raise InputError(f"this pickle holds a {type(arrays).__name__}, not a dict of arrays")
    elif kind == "mat":
        arrays = read_mat(path)
    elif kind == "npz":
        with parsing(".npz file"), np.load(path) as archive:
            limits.check_archive(path, limits.ARRAYS)
            arrays = {n: _npz_member(archive, n, normalise_name(n) in names) for n in archive}
    else:
        raise InputError("this file holds no named arrays")
    if len(arrays) == 1 and isinstance(inner := next(iter(arrays.values())), dict):
        # One struct, as save(file, 'data') writes it.
        arrays = inner if any(normalise_name(str(name)) in _MAIN for name in inner) else arrays
    return {normalise_name(str(name)): values for name, values in arrays.items()}


def read_npy(path: Path) -> np.ndarray:
    limits.check_file(path, limits.ARRAYS)
    with parsing(".npy file"):
        try:
            return np.load(path)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise InputError("it holds Python objects; save it as numbers or strings") from None


def _npz_member(archive: Any, name: str, needed: bool) -> np.ndarray | None:
    try:
        return archive[name]
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        if not needed:  # such as a dict of notes, which is never unpickled
            return None
        if name not in RAGGED:
            raise InputError(
                f"'{name}' holds Python objects; save it as numbers or strings"
            ) from None
    with archive.zip.open(f"{name}.npy") as file:
        version = np.lib.format.read_magic(file)
        file.read(int.from_bytes(file.read(2 if version == (1, 0) else 4), "little"))
        return np.asarray(unpickle(file))


def _read_folder(folder: Path, names: Collection[str]) -> dict[str, Any]:
    files: dict[str, Path] = {}
    for file in entries(folder):
        name = normalise_name(file.stem)
        if name not in names or not file.is_file():
            continue
        if name in files:
            log.warning(
                "%s: '%s' is read from %s, not %s", folder, name, file.name, files[name].name
            )
        files[name] = file
    arrays: dict[str, Any] = {}
    for name, file in files.items():
        with concerning(file):
            arrays = _read_one(file, name) | arrays
    return arrays


def _read_one(file: Path, name: str) -> dict[str, Any]:
    if format_of(file) == "npy":
        return {name: read_npy(file)}
    if name in ("labels", "label", "channel_names", "groups"):
        return {name: [plain(word) for word in read_words(file, (name, *_WORDS[name]))]}
    try:
        return _read_numbers(file, name)
    except InputError:
        if name not in _WORDS:
            raise
        return {name: " ".join(read_words(file, (name, *_WORDS[name]))).split()}


def _read_numbers(file: Path, name: str) -> dict[str, Any]:
    table = read_table(file)
    counters = bookkeeping_columns(table)
    columns = [c for c in range(table.values.shape[1]) if c not in counters]
    columns = columns or counters[-1:]  # spike_times_s may well be headed time_s
    headings = table.names and [table.names[column] for column in columns]
    if name.endswith("positions_mm") and headings in (["y", "x"], ["y_mm", "x_mm"]):
        columns.reverse()
    arrays: dict[str, Any] = {name: table.numbers(columns)}
    if name == "signals":
        arrays["channel_names"] = headings
    if name.startswith("force") and len(columns) > 1 and set(headings or "?") <= set(FINGERS):
        arrays["fingers"] = headings
    return arrays
