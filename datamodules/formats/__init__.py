"""Recognise a file's format from its content.

- EDF, BDF and BIDS (the extra `edf`), Intan (`intan`), XDF (`xdf`), Poly5 and Trigno's CSV were
  tested on real files.
- TDMS (`tdms`) and Parquet (`parquet`) were tested on made-up files.
- So were `.otb+` and `.otb4`, whose scale is unverified.

The extra `formats` brings all five libraries. Of several rates in a file, the one with the most
channels is read.
"""

import gzip
import importlib
import zipfile
from pathlib import Path

from _somatozoo import limits
from _somatozoo.errors import InputError, parsing
from _somatozoo.extras import require_extra
from datamodules.formats.blocks import Capture

# The modules that read a recorder's file, and the extra that each needs.
RECORDERS = {
    **{name: name for name in ("edf", "intan", "xdf", "tdms")},
    **dict.fromkeys(("otb", "poly5", "trigno"), ""),
}
TABLES = ("text", "xlsx", "parquet", *RECORDERS)  # what `read_table` takes

_FIRST_BYTES = {
    "pickle": (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"),
    "npy": (b"\x93NUMPY",),
    "mat": (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"),
    "hdf5": (b"\x89HDF",),
    "parquet": (b"PAR1\x15",),
    "intan": (b"\x02\x27\x91\xc6", b"\xac\x27\x91\xd6"),
    "poly5": (b"POLY SAMPLE FILE",),
    "xdf": (b"XDF:",),
    "tdms": (b"TDSm",),
}


def format_of(path: Path) -> str:
    """Return "folder", "pickle", "npy", "npz", "mat", "hdf5", or one of `TABLES`."""
    if path.is_dir():
        return "folder"
    if not path.exists():
        raise InputError("no such file")
    if not path.is_file():
        raise InputError("this is a pipe or a device; save it to a file, or use `predict MODEL -`")
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise InputError("the file is empty")
    for kind, starts in _FIRST_BYTES.items():
        if head.startswith(starts):
            return kind
    # A table can begin as EDF does, but not go on with a date and a time just there.
    if head.startswith((b"0       ", b"\xffBIOSEMI")) and head[170:184:3][:2] in (b"..", b"::"):
        return "edf"
    if head[257:262] == b"ustar":
        return "otb"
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
    if any(head.startswith(b"\x89HDF", start) for start in (512, 1024, 2048)):
        return "hdf5"  # after a block of the user's own
    if head.startswith(b"\x1f\x8b"):
        with parsing("gzip file"), gzip.open(path) as packed:
            head = packed.read(4096)
    first_line = head.removeprefix(b"\xef\xbb\xbf").partition(b"\n")[0]
    is_trigno = first_line.startswith(b"Label: ") and b" Sampling frequency: " in first_line
    return "trigno" if is_trigno else "text"


def read_capture(path: Path) -> Capture:
    """Return the channels of a file whose format is one of `RECORDERS`."""
    kind = format_of(path)
    if extra := RECORDERS[kind]:
        require_extra(extra)
    limits.check_size(4 * path.stat().st_size, limits.ARRAYS)  # 16-bit samples become doubles
    with parsing(f"{kind.upper()} file"):
        capture = importlib.import_module(f"{__name__}.{kind}").read(path)
    capture.blocks = [block for block in capture.blocks if block.values.size]
    if not capture.blocks:
        raise InputError(f"this {capture.format} file holds no samples: is it cut off?")
    return capture
