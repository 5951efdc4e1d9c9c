"""Which backend runs a network."""

import functools
import importlib.util
import os
from collections.abc import Callable
from typing import Literal, get_args

import torch
from torch import Tensor

from _somatozoo.errors import InputError, suggestion
from zoo.network.activity import Activity, Run
from zoo.network.fused import can_fuse, run_fused
from zoo.network.layout import Layout
from zoo.network.pure import run_pure

Backend = Literal["auto", "fused", "triton", "pure"]
_BACKENDS = get_args(Backend)

_OLDEST_GPU = 7  # the lowest compute capability at which PyTorch itself uses Triton


def choose_engine(
    backend: Backend, layout: Layout, like: Tensor
) -> tuple[str, Callable[[Layout, Run], Activity]]:
    """For weights like these: the engine's name for the log, and its function."""
    if backend not in _BACKENDS:
        raise InputError(f"there is no backend '{backend}'. {suggestion(backend, _BACKENDS)}")
    if backend == "pure":
        return "pure PyTorch step", run_pure
    if backend == "triton" or like.is_cuda:
        if not (obstacle := _against_triton(like.device)):
            return _triton(layout)
        if backend != "auto":
            raise InputError(f"there are no GPU kernels on {like.device}: {obstacle}")
        return f"pure PyTorch step ({obstacle})", run_pure
    if can_fuse(layout, like):
        return "fused kernels (Numba)", run_fused
    if backend == "fused":
        raise InputError(f"there are no fused kernels for {like.dtype} on {like.device}")
    return "pure PyTorch step", run_pure


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def _against_triton(device: torch.device) -> str:
    if not _has_triton():
        return "Triton is not installed"
    if device.type != "cuda":
        interpreted = os.environ.get("TRITON_INTERPRET") == "1"
        return "" if interpreted else "Triton needs CUDA, or TRITON_INTERPRET=1"
    if torch.cuda.get_device_capability(device)[0] < _OLDEST_GPU:
        return f"Triton needs compute capability {_OLDEST_GPU}.0"
    return ""


def _triton(layout: Layout) -> tuple[str, Callable[[Layout, Run], Activity]]:
    from zoo.kernels.gpu import KERNELS  # here, because these two import Triton
    from zoo.network.blocks import run_blocks

    models = {each.neuron.model for each in layout.populations.values() if not each.is_source}
    others = ", ".join(sorted(models - KERNELS.keys()))
    return f"fused kernels (Triton{f'; torch.compile for {others}' * bool(others)})", run_blocks
