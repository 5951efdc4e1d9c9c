"""Import this before the GPU kernels: without a GPU, it has Triton interpret them."""

import os

import pytest
import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
if DEVICE == "cpu":
    os.environ["TRITON_INTERPRET"] = "1"

triton = pytest.importorskip("triton", reason="Triton is for Linux only")
from zoo.network import blocks  # noqa: E402

__all__ = ["DEVICE", "blocks", "triton"]
