"""Spread independent jobs over as many threads as PyTorch is set to use."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")


@functools.cache
def _pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    # Keyed by process: a pool inherited through fork has no threads behind it.
    return ThreadPoolExecutor(threads, thread_name_prefix="somatozoo")


def in_parallel(job: Callable[[int], T], jobs: int, threads: int | None = None) -> list[T]:
    """[job(0), job(1), ...]. Only code that releases the interpreter lock gains."""
    threads = threads or torch.get_num_threads()
    if threads == 1 or jobs == 1:
        return [job(index) for index in range(jobs)]
    return list(_pool(threads, os.getpid()).map(job, range(jobs)))
