"""How the kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

# After each segment a variable below this is set to zero, or it would decay to a denormal number
# and stay there. On those, many processors are a hundred times slower.
NEGLIGIBLE = np.float32(1e-20)

# Lets a product and a sum be rounded as one. Spikes must not depend on the processor, so it is
# only for gradients, and for products that are exact.
CONTRACT = {"contract"}

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_DIGEST = hashlib.sha256(b"".join(file.read_bytes() for file in _SOURCES)).hexdigest()[:8]


def cached(
    compiler: Callable[..., Any], function: Callable[..., Any], *arguments: Any, **options: Any
) -> Any:
    """Compile with Numba's cache: beside the source, or else in the user's cache folder."""
    # Numba misses edits to a callee in another file. It names cache files
    # after the function, so a digest in that name makes any edit here count.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return compiler(*arguments, cache=True, error_model="numpy", **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return compiler(*arguments, error_model="numpy", **options)(function)


def kernel(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit`, cached on disk and free of the interpreter lock."""
    return lambda function: cached(numba.njit, function, nogil=True, **options)


def part(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """For a function that only kernels call, and that allocates nothing."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, _nrt=False, **options)


def inlined(function: Callable[..., Any]) -> Any:
    """A `part` that is merged into its callers, so that its lanes stay in registers."""
    return part(forceinline=True)(function)
