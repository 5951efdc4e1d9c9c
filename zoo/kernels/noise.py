"""The hash of `zoo.network.noise`, for functions that Numba compiles."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from zoo.kernels.background import MULTIPLIERS, NEURON_STRIDE


@intrinsic
def mix(typing_context: Any, base: Any, index: Any) -> Any:
    """The hash of base + index·NEURON_STRIDE.

    It is LLVM code because Numba widens integers to 64 bits, and this must wrap at 32.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(32)
        x = builder.add(values[0], builder.mul(values[1], word(NEURON_STRIDE)))
        x = builder.mul(builder.xor(x, builder.lshr(x, word(16))), word(MULTIPLIERS[0]))
        x = builder.mul(builder.xor(x, builder.lshr(x, word(15))), word(MULTIPLIERS[1]))
        return builder.xor(x, builder.lshr(x, word(15)))

    return types.uint32(types.uint32, types.uint32), generate
