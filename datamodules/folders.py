"""Which of a folder's entries are data."""

import re
from pathlib import Path

_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".xlsx", ".npy", ".npz", ".h5", ".hdf5", ".mat", ".pkl"),
    *(".lvm", ".asc", ".asf", ".parquet", ".tdms", ".edf", ".bdf", ".xdf", ".rhd", ".rhs"),
    *(".poly5", ".otb+", ".otb4", ".csv.gz", ".tsv.gz", ".txt.gz"),
)
# Hidden files, what macOS, Windows and office programs leave behind, and notes for people.
_NOT_DATA = re.compile(
    r"[.~]|__|readme|licen[cs]e|notes\b|thumbs\.db$|desktop\.ini$", re.IGNORECASE
)


def entries(folder: Path) -> list[Path]:
    """Its files and folders, with slide_2 before slide_10."""

    def counting(path: Path) -> list[str]:
        parts = re.split(r"(\d+)", path.name)
        return [part.zfill(20) if part.isdecimal() else part for part in parts]

    return sorted(
        (each for each in folder.iterdir() if not _NOT_DATA.match(each.name)), key=counting
    )


def data_files(folder: Path) -> list[Path]:
    """Its tables and files of arrays, by their endings."""
    return [
        each for each in entries(folder) if each.is_file() and each.name.lower().endswith(_SUFFIXES)
    ]
