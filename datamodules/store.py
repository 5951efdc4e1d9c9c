"""The HDF5 store: named arrays, of which the large ones are read a trial at a time."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from _somatozoo.errors import concerning, parsing
from _somatozoo.files import check_format_version, replacing
from datamodules.tables import normalise_name

FORMAT_VERSION = 1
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


Trials = np.ndarray | LazyTrials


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
        arrays: dict[str, Any] = {}
        for name, item in file.items():
            if not isinstance(item, h5py.Dataset):
                continue
            arrays |= dict(item.attrs)
            if _LEFT_ON_DISK.get(normalise_name(name)) == item.ndim:
                arrays[name] = LazyTrials(item.shape, _DatasetReader(path, name))
            else:
                arrays[name] = item.asstr()[()] if h5py.check_string_dtype(item.dtype) else item[()]
        return dict(file.attrs) | arrays


def write_store(path: Path, family: str, arrays: Mapping[str, Any]) -> None:
    """Write the arrays that are not None. Lazy ones are copied a trial at a time."""
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update(somatozoo_format=FORMAT_VERSION, family=family)
        for name, values in arrays.items():
            if isinstance(values, LazyTrials):
                dataset = file.create_dataset(
                    name,
                    values.shape,
                    values[0].dtype,
                    chunks=(1, *values.shape[1:]),
                    fletcher32=True,
                )
                for trial in range(len(values)):
                    dataset[trial] = values[trial]
            elif values is not None:
                values = np.asarray(values)
                file[name] = values.astype(object) if values.dtype.kind == "U" else values
