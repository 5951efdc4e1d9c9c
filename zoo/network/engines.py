"""Which backend runs a network."""

import contextlib
import functools
import importlib.util
import os
import shutil
import sys
from collections.abc import Callable
from typing import Any, Literal, TypeVar, get_args

import torch
from torch import Tensor

from _somatozoo.errors import InputError, suggestion
from zoo.kernels.tracing import Untraceable
from zoo.network.activity import Activity, Run
from zoo.network.fused import can_fuse, run_fused
from zoo.network.layout import Layout
from zoo.network.pure import run_pure

Backend = Literal["auto", "fused", "triton", "pure"]
Function = TypeVar("Function", bound=Callable[..., Any])
PURE = "pure PyTorch step"
_BACKENDS = get_args(Backend)

_OLDEST_GPU = 7  # the lowest compute capability at which PyTorch itself uses Triton


def run_engine(backend: Backend, layout: Layout, run: Run) -> tuple[str, Activity]:
    """Return the name of the engine that ran, for the log, and its result."""
    like = run.state.variables
    name, engine = choose_engine(backend, like)
    with without_autocast(like.device.type):
        try:
            return f"{name} on {like.device}", engine(layout, run)
        except Untraceable as obstacle:
            if backend != "auto":
                raise InputError(f"there are no fused kernels for {obstacle}") from None
            return f"{PURE} (no kernels for {obstacle}) on {like.device}", run_pure(layout, run)


def choose_engine(backend: Backend, like: Tensor) -> tuple[str, Callable[[Layout, Run], Activity]]:
    """For weights like these: the engine's name for the log, and its function."""
    if backend not in _BACKENDS:
        raise InputError(f"there is no backend '{backend}'. {suggestion(backend, _BACKENDS)}")
    if backend == "pure":
        return PURE, run_pure
    if backend == "triton" or like.is_cuda:
        if not (obstacle := _against_triton(like.device)):
            from zoo.network.blocks import run_blocks  # here, because it imports Triton

            return "fused kernels (Triton)", run_blocks
        if backend != "auto":
            raise InputError(f"there are no GPU kernels on {like.device}: {obstacle}")
        return f"{PURE} ({obstacle})", run_pure
    if can_fuse(like):
        return "fused kernels (LLVM)", run_fused
    if backend == "fused":
        raise InputError(f"there are no fused kernels for {like.dtype} on {like.device}")
    return PURE, run_pure


def as_it_is(function: Function) -> Function:
    """Keep `torch.compile` out of a function, without importing that for those who never use it."""
    hidden = functools.cache(lambda: torch.compiler.disable(function))

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*arguments, **options)
        return (hidden() if "torch._dynamo" in sys.modules else function)(*arguments, **options)

    return call  # type: ignore[return-value]


def without_autocast(device: str) -> contextlib.AbstractContextManager[object]:
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return contextlib.nullcontext()


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def _has_c_compiler() -> bool:
    return any(shutil.which(name) for name in (os.environ.get("CC") or "gcc", "clang"))


def _against_triton(device: torch.device) -> str:
    if not _has_triton():
        return "Triton is not installed"
    if device.type != "cuda":
        interpreted = os.environ.get("TRITON_INTERPRET") == "1"
        return "" if interpreted else "Triton needs CUDA, or TRITON_INTERPRET=1"
    if torch.cuda.get_device_capability(device)[0] < _OLDEST_GPU:
        return f"Triton needs compute capability {_OLDEST_GPU}.0"
    return "" if _has_c_compiler() else "Triton needs a C compiler, such as gcc"
