"""A user's own named arrays, from .npz, .h5, .mat, a pickle, or a folder of tables."""

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import InputError, concerning, parsing
from datamodules.clock import bookkeeping_columns
from datamodules.formats import format_of
from datamodules.pickles import read_pickle
from datamodules.store import read_store
from datamodules.tables import normalise_name, read_table


def read_arrays(path: Path, names: Collection[str]) -> dict[str, Any]:
    """Everything in the file, by normalised name. From a folder, only the files in `names`."""
    kind = format_of(path)
    arrays: dict[str, Any]
    if kind == "folder":
        files = {file.stem: file for file in sorted(path.iterdir()) if file.is_file()}
        arrays = {
            stem: _read_one(file) for stem, file in files.items() if normalise_name(stem) in names
        }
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
            arrays = {n: _npz_member(archive, n, normalise_name(n) in names) for n in archive}
    else:
        raise InputError("this file holds no named arrays")
    return {normalise_name(str(name)): values for name, values in arrays.items()}


def read_mat(path: Path) -> dict[str, Any]:
    """A MATLAB file of any version, with axes of length one removed."""
    import pymatreader

    with parsing("MATLAB file"), warnings.catch_warnings(action="ignore"):
        variables = pymatreader.read_mat(path)
    return {name: values for name, values in variables.items() if not name.startswith("__")}


def read_npy(path: Path) -> np.ndarray:
    with parsing(".npy file"):
        return np.load(path)


def _npz_member(archive: Any, name: str, needed: bool) -> np.ndarray | None:
    try:
        return archive[name]
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        if not needed:  # such as a dict of notes, which is never unpickled
            return None
        raise InputError(f"'{name}' holds Python objects; save it as numbers or strings") from None


def _read_one(file: Path) -> np.ndarray:
    with concerning(file):
        if format_of(file) == "npy":
            return read_npy(file)
        table = read_table(file)
        counters = bookkeeping_columns(table)
        return table.numbers([c for c in range(table.values.shape[1]) if c not in counters])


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
