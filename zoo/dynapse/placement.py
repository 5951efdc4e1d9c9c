"""Which neurons of the board each population may use, and which spike generators."""

from collections.abc import Mapping

import numpy as np

from _somatozoo.errors import InputError
from zoo.dynapse.hardware import (
    CORES,
    CORES_PER_CHIP,
    MOST_ROUTES,
    NEURONS_PER_CORE,
    RESERVED_TAG,
    TAGS,
)

# Receivers are placed first. In this order no link runs from chip 0 or 2 to chip 1 or 3
# unless the network has a loop.
_CHIP_ORDER = (0, 2, 1, 3)


def allot_neurons(
    sizes: Mapping[str, int], targets: Mapping[str, set[str]]
) -> dict[str, np.ndarray]:
    """For each population, in the order given, a pool of at least as many addresses.

    A core holds one population, because its biases are shared. Pools that project to the same
    population have no tag in common, so neurons can take any place in their pool.
    """
    free = [CORES_PER_CHIP * chip + core for chip in _CHIP_ORDER for core in range(CORES_PER_CHIP)]
    arriving = {name: np.arange(TAGS) == RESERVED_TAG for name in sizes}
    pools: dict[str, list[int]] = {name: [] for name in sizes}

    def claim(name: str, core: int, most: int) -> int:
        addresses = NEURONS_PER_CORE * core + np.arange(NEURONS_PER_CORE)
        tags = addresses % TAGS
        usable = (tags != RESERVED_TAG) & ~np.isin(addresses, pools[name])
        for target in targets[name]:
            usable &= ~arriving[target][tags]
        taken = addresses[usable][:most]
        pools[name] += taken.tolist()
        for target in targets[name]:
            arriving[target][taken % TAGS] = True
        return len(taken)

    for name, size in sizes.items():
        for core in list(free):
            if claim(name, core, size - len(pools[name])):
                free.remove(core)
        if len(pools[name]) < size and free:
            raise InputError(
                f"population '{name}': a core tells at most {TAGS - 1} senders apart by their "
                f"tags, which leaves room for {len(pools[name])} of its {size} neurons. Make it, "
                f"or the other populations that project to {_quoted(targets[name])}, smaller"
            )
        if len(pools[name]) < size:
            raise InputError(
                f"population '{name}': the board's {CORES} cores of {NEURONS_PER_CORE} neurons, "
                f"one population to a core, have room for {len(pools[name])} of its {size} "
                "neurons. Make the populations smaller or fewer"
            )
    for name, pool in pools.items():  # the rest of its cores are spares for matching
        for core in sorted({address // NEURONS_PER_CORE for address in pool}):
            claim(name, core, NEURONS_PER_CORE)
    for name in sizes:
        chips = {address // TAGS for target in targets[name] for address in pools[target]}
        if len(chips) > MOST_ROUTES:
            raise InputError(
                f"population '{name}': a neuron reaches at most {MOST_ROUTES} chips, and "
                f"{_quoted(targets[name])} lie on {len(chips)}. Remove one of its projections, "
                "or make their targets smaller"
            )
    return {name: np.array(pool) for name, pool in pools.items()}


def allot_generators(sizes: Mapping[str, int], taken: Mapping[str, np.ndarray]) -> np.ndarray:
    """A tag for each input. `taken` holds the tags of neurons that share a target with it."""
    tags = np.array([RESERVED_TAG])
    for name, size in sizes.items():
        free = np.setdiff1d(np.arange(TAGS), np.concatenate([tags, taken[name]]))
        if len(free) < size:
            raise InputError(
                f"population '{name}': there are at most {TAGS - 1} spike generators, less the "
                f"tags of neurons with the same targets, which leaves room for {len(free)} of its "
                f"{size} inputs. Make it, or those populations, smaller"
            )
        tags = np.concatenate([tags, free[:size]])
    return tags[1:]


def _quoted(names: set[str]) -> str:
    return ", ".join(f"'{name}'" for name in sorted(names))
