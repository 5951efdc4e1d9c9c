"""How threads take their shares of a batch, and which neurons a share answers for."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from zoo.kernels.interface import NEGLIGIBLE, inlined, part
from zoo.kernels.lanes import LANES, filled, load_some, store, store_some, where
from zoo.kernels.plan import Share


@intrinsic
def claim(_: Any, counter: Any) -> Any:
    """counter[0], which is then raised by one. No two threads get the same number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", data, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), generate


@inlined
def tiles_of(population: Any, share: Share) -> range:
    """The tiles that this share computes."""
    if population.sends or share.parts == 1:
        return range(population.tiles)
    tiles = population.tiles
    return range(tiles * share.part // share.parts, tiles * (share.part + 1) // share.parts)


@inlined
def owned_tiles(population: Any, share: Share) -> range:
    """The tiles whose results this share hands back. Each has exactly one owner."""
    return range(0) if population.sends and share.part else tiles_of(population, share)


@part()
def copy_owned_state(
    populations: np.ndarray, share: Share, source: np.ndarray, target: np.ndarray
) -> None:
    for population in populations:
        tiles, n = owned_tiles(population, share), population.neurons
        for variable in range(population.variables):
            at = population.state_at + variable * n
            own = slice(at + tiles.start * LANES, at + min(tiles.stop * LANES, n))
            copy(source[own], target[own])


# Numba's own slice assignment takes seconds longer to compile.
@part()
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@part()
def flush(variables: np.ndarray) -> None:
    for first in range(0, len(variables), LANES):
        lanes = load_some(variables[first:])
        store_some(variables[first:], where(abs(lanes) < NEGLIGIBLE, 0, lanes))


@part()
def clear(rows: np.ndarray) -> None:
    for row in rows:
        store(row, filled(rows, 0))
