"""One population through a block of steps on a GPU, forward and backward (Triton).

Importing this package needs Triton, which comes with PyTorch's CUDA builds for Linux.
"""

from zoo.kernels.gpu.noise import background_counts
from zoo.kernels.gpu.scan import scan

__all__ = ["background_counts", "scan"]
