"""MATLAB files of any version."""

import logging
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import h5py

from _somatozoo import limits
from _somatozoo.errors import parsing

log = logging.getLogger(__name__)


def read_mat(path: Path) -> dict[str, Any]:
    """A MATLAB file of any version, with axes of length one removed."""
    import pymatreader

    with parsing("MATLAB file"), warnings.catch_warnings(action="ignore"):
        limits.check_size(_unpacked_mat_bytes(path), limits.ARRAYS)
        variables = pymatreader.read_mat(path)
    if "__function_workspace__" in variables or _has_subsystem(path):
        log.warning(
            "%s holds objects that only MATLAB can read (string, categorical, table). If they are "
            "needed, save them as cellstr(...) or table2array(...)",
            path,
        )
    return {name: values for name, values in variables.items() if not name.startswith("__")}


def _has_subsystem(path: Path) -> bool:
    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, "r") as content:
        return "#subsystem#" in content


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
