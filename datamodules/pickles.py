"""Read a pickle without letting it run code.

NumPy trusts what a pickle says of an array's memory. So the pickle never gets NumPy's own
functions, only the stand-ins here, which rebuild arrays from plain types and checked sizes.
"""

import collections
import math
import pickle
from pathlib import Path
from typing import IO, Any

import numpy as np

from _somatozoo import limits
from _somatozoo.errors import InputError, parsing


class _DataType:
    """Keeps a type's code and byte order, and none of the flags that a pickle could forge."""

    def __init__(self, code: str) -> None:
        self.plain = np.dtype(str(code))

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.plain = self.plain.newbyteorder(state[1])


class _Array(np.ndarray):
    def __setstate__(self, state: Any) -> None:
        *_, shape, kind, fortran, content = state
        if kind.plain.kind == "V":  # records, such as notes: their fields are not rebuilt
            return
        if isinstance(content, list) and len(content) != math.prod(shape):
            raise ValueError("an array's items do not fill its shape")
        super().__setstate__((1, shape, kind.plain, fortran, content))


def _from_buffer(
    content: bytes, kind: _DataType, shape: Any = (), order: Any = "C", axes: Any = None
) -> np.ndarray:
    if kind.plain.kind == "V":
        return np.zeros(0)
    values = np.frombuffer(memoryview(content).tobytes(), kind.plain)
    if axes is not None:
        return values.reshape(shape).transpose(axes).copy()
    return values.reshape(shape, order=order).copy()


def _latin1(text: str, encoding: str) -> bytes:
    """Protocol 2 stores bytes in this way."""
    if encoding != "latin1":
        raise InputError(f"this pickle asks for the codec {encoding}, which arrays do not need")
    return text.encode("latin1")


_NUMPY_BUILDERS = {
    "_reconstruct": lambda *_: _Array((0,)),
    "scalar": lambda kind, content: _from_buffer(content, kind)[()] if content else "",
    "_frombuffer": _from_buffer,
}
_ADMITTED: dict[tuple[str, str], Any] = {
    ("numpy", "ndarray"): lambda: None,  # only ever passed to _reconstruct
    ("numpy", "dtype"): lambda code, *_: _DataType(code),
    ("collections", "OrderedDict"): collections.OrderedDict,
    ("_codecs", "encode"): _latin1,
    ("__builtin__", "bytes"): lambda: b"",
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
        builder = _ADMITTED[module, name]
        # A new function each time, because a pickle can set attributes on what it is given.
        return lambda *arguments: builder(*arguments)


def read_pickle(path: Path) -> Any:
    limits.check_file(path, limits.ARRAYS)
    with path.open("rb") as file:
        return unpickle(file)


def unpickle(file: IO[bytes]) -> Any:
    with parsing("pickle"):
        content = _ArraysOnly(file).load()
        limits.check_nesting(content, limits.ARRAYS)
    return content
