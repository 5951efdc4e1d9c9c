"""Read a pickle without letting it run code."""

import codecs
import collections
import pickle
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import InputError, parsing

# NumPy's own rebuilding functions, taken from how it pickles things today.
_NUMPY_BUILDERS = {
    "_reconstruct": np.empty(0).__reduce__()[0],
    "scalar": np.float64(0).__reduce__()[0],
    "_frombuffer": np.empty(1).__reduce_ex__(5)[0],
}
_ADMITTED: dict[tuple[str, str], Any] = {
    ("numpy", "ndarray"): np.ndarray,
    ("numpy", "dtype"): np.dtype,
    ("collections", "OrderedDict"): collections.OrderedDict,
    ("_codecs", "encode"): codecs.encode,  # protocol 2 stores bytes through it
} | {
    (f"numpy.{core}.{module}", name): builder
    for name, builder in _NUMPY_BUILDERS.items()
    for core in ("core", "_core")
    for module in ("multiarray", "numeric")
}


class _ArraysOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ADMITTED:
            raise InputError(
                f"this pickle asks for {module}.{name}; only arrays and plain containers are read"
            )
        return _ADMITTED[module, name]


def read_pickle(path: Path) -> Any:
    with path.open("rb") as file, parsing("pickle"):
        return _ArraysOnly(file).load()
