"""Kernels between a matrix with any strides and [tile of columns, row, lane], padded with zeros."""

from collections.abc import Iterator

from zoo.kernels.lanes import Array, Code, Value
from zoo.kernels.plan import tiles_for

_ROWS = 16  # at a time, so that a transposed matrix is read a cache line at a time


def _blocks(code: Code, lanes: int) -> Iterator[tuple[Array, Array, Value, Value]]:
    """Yield each block's place in both arrays, and its rows and columns."""
    rows, columns, *strides = map(code.argument, ("rows", "columns", "row stride", "column stride"))
    matrix = Array(code.array("matrix", code.real).start, code.real, tuple(strides))
    tiles = code.array("tiles", code.real, rows, lanes)
    code.begin()
    for column in code.range(0, columns, lanes):
        for row in code.range(0, rows, _ROWS):
            yield (
                matrix.from_row(row, column),
                tiles[column // lanes].from_row(row),
                (rows - row).at_most(_ROWS),
                (columns - column).at_most(lanes),
            )


def _copy(block: Array, tile: Array, rows: Value, columns: Value, lanes: int, back: bool) -> None:
    code = block.code
    for whole in code.either(code.argument("column stride").equals(1) & columns.equals(lanes)):
        for column in [0] if whole else code.range(0, columns):
            for row in code.range(0, rows):
                source, target = block[row, column], tile[row, column]
                source, target = (target, source) if back else (source, target)
                target.store(source.load(lanes if whole else 0))


def pack_kernel(plan: tuple[str, int]) -> Code:
    """The plan is the type of the reals, and a tile's lanes."""
    code, lanes = Code(plan[0]), plan[1]
    for block, tile, rows, columns in _blocks(code, lanes):
        for row in code.range(0, rows):
            tile[row].store(code.zeros(lanes))
        _copy(block, tile, rows, columns, lanes, back=False)
    return code


def unpack_kernel(plan: tuple[str, int]) -> Code:
    """It first adds `copies` such arrays, which lie end to end, into the first."""
    code, lanes = Code(plan[0]), plan[1]
    size = code.argument("rows") * tiles_for(code.argument("columns"), lanes)
    for block, tile, rows, columns in _blocks(code, lanes):
        for copy in code.range(1, code.argument("copies")):
            for row in code.range(0, rows):
                tile[row].add(tile[copy * size + row].load(lanes))
        _copy(block, tile, rows, columns, lanes, back=True)
    return code
