"""The processor that kernels are compiled for. Numba's variables may name another than this one."""

import contextlib
import os

from llvmlite import binding as llvm

CPU = os.environ.get("NUMBA_CPU_NAME") or llvm.get_host_cpu_name()


def _features() -> str:
    with contextlib.suppress(RuntimeError):  # not every system can list them
        return "" if CPU == "generic" else llvm.get_host_cpu_features().flatten()
    return ""


FEATURES = os.environ.get("NUMBA_CPU_FEATURES", _features())

# Four AVX registers: enough independent work to hide the delay from one step to the next, and
# little enough that a neuron's state fits into the registers. Spikes do not depend on it.
LANES = 64 if "+avx512f" in FEATURES else 32
