"""The memory that a kernel is given, by name."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from zoo.kernels.compiler import compiled
from zoo.kernels.packing import pack_kernel, unpack_kernel
from zoo.kernels.plan import tiles_for
from zoo.kernels.target import LANES

REALS = {torch.float32: "float", torch.float64: "double"}


class Buffers:
    """A kernel's arguments. It keeps the memory behind their addresses alive."""

    def __init__(self, dtype: torch.dtype, arguments: dict[str, int]) -> None:
        self.dtype, self.arguments = dtype, arguments
        self._held: list[Tensor] = []

    def give(self, name: str, tensor: Tensor) -> Tensor:
        self._held.append(tensor := tensor.contiguous())
        self.arguments[name] = tensor.data_ptr()
        return tensor

    def reserve(self, sizes: Mapping[str, int]) -> None:
        """Set aside this many bytes under each name. They come in one piece, which is quicker."""
        self._held.append(memory := torch.empty(sum(sizes.values()), dtype=torch.uint8))
        address = memory.data_ptr()
        for name, size in sizes.items():
            self.arguments[name], address = address, address + size

    def packed_bytes(self, shape: Sequence[int], lanes: int = LANES) -> int:
        return shape[0] * tiles_for(shape[1], lanes) * lanes * self.dtype.itemsize

    def pack(self, name: str, matrix: Tensor, lanes: int = LANES) -> None:
        """Fill reserved memory with a matrix, as [tile of columns, row, lane]."""
        compiled(pack_kernel, (REALS[self.dtype], lanes))(self._between(name, matrix))

    def unpack(self, name: str, copies: int, matrix: Tensor) -> Tensor:
        """Fill a matrix with the sum of several packed ones."""
        kernel = compiled(unpack_kernel, (REALS[self.dtype], LANES))
        kernel(self._between(name, matrix) | {"copies": copies})
        return matrix

    def _between(self, name: str, matrix: Tensor) -> dict[str, int]:
        names = "rows", "columns", "row stride", "column stride", "matrix", "tiles"
        values = *matrix.shape, *matrix.stride(), matrix.data_ptr(), self.arguments[name]
        return dict(zip(names, values, strict=True))
