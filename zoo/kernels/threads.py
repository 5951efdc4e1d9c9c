"""Spread independent jobs over as many threads as PyTorch is set to use."""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

T = TypeVar("T")

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_IMPORTED_BY = os.getpid()


@functools.cache
def _openmp_parallel() -> Any:
    """The call that starts PyTorch's own team of threads, where its OpenMP library has it."""
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = [_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return start


@functools.cache
def _pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    # Keyed by process: a pool inherited through fork has no threads behind it.
    return ThreadPoolExecutor(threads, thread_name_prefix="somatozoo")


def in_parallel(job: Callable[[int], T], jobs: int, threads: int | None = None) -> list[T]:
    """[job(0), job(1), ...]. Only code that releases the interpreter lock gains.

    PyTorch's idle threads spin, and would take the cores from any others. So they do the jobs.
    """
    threads = threads or torch.get_num_threads()
    if threads == 1 or jobs <= 1:
        return [job(index) for index in range(jobs)]
    # OpenMP's team does not survive a fork either.
    start = _openmp_parallel() if os.getpid() == _IMPORTED_BY else None
    if start is None:
        return list(_pool(threads, os.getpid()).map(job, range(jobs)))

    waiting, results = iter(range(jobs)), {}
    errors: list[BaseException] = []

    def work(_: object) -> None:
        try:
            for index in waiting:
                if not errors:
                    results[index] = job(index)
        except BaseException as error:  # it cannot pass through C
            errors.append(error)

    start(_CALLBACK(work), None, threads, 0)
    if errors or len(results) < jobs:
        raise errors[0] if errors else KeyboardInterrupt
    return [results[index] for index in range(jobs)]
