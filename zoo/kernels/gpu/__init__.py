"""One population through a block of steps on a GPU, forward and backward (Triton).

Importing this package needs Triton, which comes with PyTorch's CUDA builds for Linux.

Each projection is a matrix product. A block is no longer than the delay that closes a loop. Neurons
are integrated in float32 or float64, also under autocast or with half-precision weights.

A training step of the skin, texture and force models never waits for the GPU: its batch stays on
the host, and is uploaded from pinned memory. The optimiser `soap` waits at every twentieth update.
`Network` waits only for `record=True`, for a
`sample_of_step` that is on the GPU, and to check spike counts there that are neither `bool` nor
`uint8`.

With a GPU, `pytest tests/test_gpu.py` runs the kernels on it. Without one, `TRITON_INTERPRET=1`
with `network.backend = "triton"` runs any network in Triton's interpreter.
"""

from zoo.kernels.gpu.noise import background_counts
from zoo.kernels.gpu.scan import scan

__all__ = ["background_counts", "scan"]
