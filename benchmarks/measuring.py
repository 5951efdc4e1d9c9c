"""Times and peak memory, taken so that ratios within one run mean something."""

import ctypes
import gc
import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch

Key = TypeVar("Key")

TURN_S = 0.1  # a quick job is repeated for this long in each round
ENOUGH_S, LEAST_ROUNDS = 5.0, 3  # a slow one drops out once it has had both


class Timing(NamedTuple):
    median_ms: float
    low_ms: float  # the quartiles
    high_ms: float

    @classmethod
    def of(cls, times_s: list[float]) -> "Timing":
        return cls(*1000 * np.quantile(times_s, [0.5, 0.25, 0.75]))

    def __str__(self) -> str:
        return "{} ({} to {})".format(*map(rounded, self))


def rounded(value: float) -> str:
    """To three digits, without an exponent."""
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def timed(
    jobs: Mapping[Key, Callable[[], object]],
    rounds: int,
    warm_up: bool = True,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[Key, Timing]:
    """The jobs take turns, so that a slow spell hits them all."""
    times_s: dict[Key, list[float]] = {key: [] for key in jobs}
    for job in jobs.values() if warm_up else ():
        job()
    for done in range(rounds):
        for key, job in jobs.items():
            if done >= LEAST_ROUNDS and sum(times_s[key]) > ENOUGH_S:
                continue
            now = turn_began = clock()
            while now - turn_began < TURN_S:
                job()
                before, now = now, clock()
                times_s[key].append(now - before)
    return {key: Timing.of(each) for key, each in times_s.items()}


def on_threads(threads: int, job: Callable[[], object]) -> Callable[[], object]:
    def run() -> object:
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)
        return job()

    return run


def working_memory_mb(job: Callable[[], object]) -> float:
    """How far the process's resident memory rises during `job`. NaN without Linux and glibc."""

    def status_mb(field: str) -> float:
        kilobytes = re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
        return int(kilobytes[0]) * 1024 / 1e6

    def and_peak() -> float:
        _results = job()  # held, because the kernel may not have noted a peak that is over
        return status_mb("VmHWM")

    gc.collect()
    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # or the job would reuse freed memory unseen
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    except OSError:
        return float("nan")
    before_mb = status_mb("VmRSS")
    return and_peak() - before_mb


def row(*cells: object) -> None:
    shown = (rounded(cell) if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(shown), "|", flush=True)


def heading(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")
