"""Recognise a file's container format from its content."""

import zipfile
from pathlib import Path
from typing import Literal

import h5py

from _somatozoo.errors import InputError, parsing

Format = Literal["folder", "pickle", "npy", "npz", "xlsx", "mat", "hdf5", "text"]


def format_of(path: Path) -> Format:
    if path.is_dir():
        return "folder"
    if not path.exists():
        raise InputError("no such file")
    if not path.is_file():
        raise InputError("this is a pipe or a device; save it to a file, or use `predict MODEL -`")
    with path.open("rb") as file:
        head = file.read(16)
    if not head:
        raise InputError("the file is empty")
    if head[0] == 0x80 and head[1:2] in (b"\2", b"\3", b"\4", b"\5"):
        return "pickle"
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return "mat"
    if head.startswith(b"\x89HDF") or h5py.is_hdf5(path):
        return "hdf5"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old .xls workbook, or has a password; save it as .xlsx or CSV")
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        with parsing("archive"), zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        if "xl/workbook.xml" in names:
            return "xlsx"
        if all(name.endswith(".npy") for name in names):
            return "npz"
        raise InputError("this archive is neither a .npz file nor a workbook; unpack it first")
    return "text"
