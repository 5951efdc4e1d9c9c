"""The HDF5 store: named arrays, of which the large ones are read a trial at a time.

`somatozoo convert` writes it: a user's arrays, compressed, with a format version. It tells the
family from the first file, and takes unlabelled tables for a skin's unless `--family` says
otherwise.
"""

import io
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from _somatozoo import limits
from _somatozoo.errors import concerning, parsing
from _somatozoo.files import check_format_version, replacing
from datamodules.tables import normalise_name

FORMAT_VERSION = 1
_BEST_PACKING = 1032  # of deflate
_PACKED = {"compression": "gzip", "compression_opts": 4, "fletcher32": True}
_CHUNK_BYTES = 1 << 20
_LEFT_ON_DISK = {"signals": 3, "force_n": 2}  # if they have this many axes, of which trial is one


@dataclass(frozen=True)
class LazyTrials:
    """Stands in for an array [trial, ...] whose trials are read or made on demand."""

    shape: tuple[int, ...]
    read: Callable[[int], np.ndarray]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, trial: int) -> np.ndarray:
        return self.read(range(len(self))[trial])


class _DatasetReader:
    """Opens its file on first use in each process: HDF5 handles survive neither fork nor pickle."""

    def __init__(self, path: Path, name: str) -> None:
        self.path, self.name = path, name
        self._opened: tuple[int, h5py.Dataset] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _DatasetReader, (self.path, self.name)

    def __call__(self, trial: int) -> np.ndarray:
        with concerning(self.path), parsing("HDF5 file"):
            if self._opened is None or self._opened[0] != os.getpid():
                self._opened = os.getpid(), h5py.File(self.path, "r")[self.name]
            return np.asarray(self._opened[1][trial], dtype=float)


def read_store(path: Path) -> dict[str, Any]:
    """A file's top-level datasets and attributes. Those that run over time stay on disk."""
    with parsing("HDF5 file"), h5py.File(path, "r") as file:
        if "somatozoo_format" in file.attrs:
            version = np.asarray(file.attrs["somatozoo_format"]).item()
            check_format_version(version, FORMAT_VERSION, "store")
        limits.check_hdf5(file)
        arrays: dict[str, Any] = {}
        in_memory = 0
        for name, item in file.items():
            if not isinstance(item, h5py.Dataset):
                continue
            arrays |= dict(item.attrs)
            if _LEFT_ON_DISK.get(normalise_name(name)) == item.ndim:
                _check_on_disk(name, item)
                arrays[name] = LazyTrials(item.shape, _DatasetReader(path, name))
            else:
                limits.check_size(in_memory := in_memory + limits.bytes_of(item), limits.ARRAYS)
                arrays[name] = item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()]
        return dict(file.attrs) | arrays


def _check_on_disk(name: str, dataset: h5py.Dataset) -> None:
    """It may be of any size that the file really holds. What was never written reads as zeros."""
    size = limits.bytes_of(dataset)
    limits.check_size(size / max(len(dataset), 1), limits.ARRAYS, f"one trial of '{name}' has")
    if size > _BEST_PACKING * dataset.id.get_storage_size():
        limits.check_size(size, limits.ARRAYS, f"'{name}' is hardly stored, and unpacks to")


class _PatientFile(io.FileIO):
    """Keeps a failed write from HDF5, which would crash the process as it closes the file.

    HDF5 also reads back what it wrote, so what did not reach the disk is held in memory.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        if rest:
            self._unwritten.append((self.tell(), bytes(rest)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        start, whole = self.tell(), memoryview(buffer).cast("B")
        whole[:] = bytes(len(whole))
        super().readinto(whole)
        for place, content in self._unwritten:
            first, end = max(place, start), min(place + len(content), start + len(whole))
            if first < end:
                whole[first - start : end - start] = content[first - place : end - place]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


def write_store(path: Path, family: str, arrays: Mapping[str, Any]) -> None:
    """Write the arrays that are not None. Lazy ones are copied a trial at a time."""
    with replacing(path) as temporary, _PatientFile(temporary) as target:
        try:
            with h5py.File(target, "w") as file:
                file.attrs.update(somatozoo_format=FORMAT_VERSION, family=family)
                for name, values in arrays.items():
                    if values is not None:
                        _write_array(file, name, values, target)
                        target.check()
        finally:
            target.check()


def _write_array(file: h5py.File, name: str, values: Any, target: _PatientFile) -> None:
    if not isinstance(values, LazyTrials):
        values = np.asarray(values)
        values = values.astype(object) if values.dtype.kind == "U" else values
        large = values.dtype.kind in "fiub" and values.size > 1000
        file.create_dataset(name, data=values, **(_PACKED if large else {}))
        return
    # A chunk lies within one trial, so that reading a trial unpacks no other.
    _, samples, *rest = values.shape
    chunk = (1, min(samples, max(_CHUNK_BYTES // (8 * math.prod(rest)), 1)), *rest)
    dataset = file.create_dataset(name, values.shape, values[0].dtype, chunks=chunk, **_PACKED)
    for trial in range(len(values)):
        dataset[trial] = values[trial]
        target.check()
