"""A user's own named arrays, from .npz, .h5, .mat, a pickle, or a folder of tables."""

import logging
import re
import struct
import unicodedata
import warnings
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from _somatozoo import limits
from _somatozoo.errors import InputError, concerning, parsing
from datamodules.clock import bookkeeping_columns
from datamodules.folders import entries
from datamodules.formats import format_of
from datamodules.pickles import read_pickle
from datamodules.store import read_store
from datamodules.tables import normalise_name, read_table, read_words

log = logging.getLogger(__name__)

LABEL_COLUMNS = ("label", "labels", "class", "texture", "material")
# The arrays whose files may hold words, and the headings that may stand above those.
_WORDS = {
    "labels": LABEL_COLUMNS,
    "label": LABEL_COLUMNS,
    "split": (),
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
    return {normalise_name(str(name)): values for name, values in arrays.items()}


def read_mat(path: Path) -> dict[str, Any]:
    """A MATLAB file of any version, with axes of length one removed."""
    import pymatreader

    with parsing("MATLAB file"), warnings.catch_warnings(action="ignore"):
        limits.check_size(_unpacked_mat_bytes(path), limits.ARRAYS)
        variables = pymatreader.read_mat(path)
    return {name: values for name, values in variables.items() if not name.startswith("__")}


def _unpacked_mat_bytes(path: Path) -> int:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as content:
            return limits.check_hdf5(content)
    # Version 5: each variable is a tag (type, bytes) and its content, which may be packed (15).
    total = 0
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while len(head := file.read(tag.size)) == tag.size:
            kind, size = tag.unpack(head)
            end = file.tell() + size
            if kind == 15:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))[1]
            total += size
            file.seek(end)
    return total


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
        raise InputError(f"'{name}' holds Python objects; save it as numbers or strings") from None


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
    if name in ("labels", "label", "channel_names"):
        return {name: [_plain(word) for word in read_words(file, (name, *_WORDS[name]))]}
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
    headings = table.names and [table.names[column] for column in columns]
    if name.endswith("positions_mm") and headings in (["y", "x"], ["y_mm", "x_mm"]):
        columns.reverse()
    named = {"channel_names": headings} if name == "signals" else {}
    return {name: table.numbers(columns), **named}


def _plain(word: str) -> str:
    """NumPy and MATLAB write the number 3 as 3.000000e+00."""
    return f"{float(word):.15g}" if re.fullmatch(r"-?\d\.\d{6,}e[-+]\d+", word) else word


def texts(values: Any) -> list[str]:
    """Names or numbers as text: 3, 3.0 and '3' are one."""
    found = []
    for value in np.asarray(values, dtype=object).ravel().tolist():
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        if isinstance(value, float | np.floating):
            single = np.float32(value)  # 0.1 stored in single precision is still 0.1
            value = f"{float(str(single)) if single == value else value:.15g}"
        found.append(unicodedata.normalize("NFC", str(value).strip()))
    return found


def numeric(name: str, values: Any) -> np.ndarray:
    """`values` as float64, or an error that names them."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"'{name}' must be a rectangular array of real numbers") from None


def scalar(name: str, values: Any) -> float:
    distinct = np.unique(numeric(name, values))
    if len(distinct) != 1:
        raise InputError(f"'{name}' must be a single number")
    return float(distinct[0])


def check_finite(name: str, values: np.ndarray, axes: tuple[str, ...]) -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        place = ", ".join(f"{axis} {at}" for axis, at in zip(axes, index, strict=False))
        found = "NaN" if np.isnan(values[tuple(index)]) else "an infinite value"
        raise InputError(f"{name} has {found} at {place} (counted from 0)")
