"""Commands in child processes. They are forked, which spares each the import of torch."""

import ctypes
import functools
import multiprocessing
import os
import socket
import sys
from contextlib import ExitStack
from tempfile import TemporaryDirectory, TemporaryFile
from typing import NamedTuple

import torch

from zoo.cli import main

PATIENCE_S = 300  # only so that a deadlock fails, and does not hang


class Ended(NamedTuple):
    status: int  # negative: killed by that signal
    output: str


def command(*arguments) -> int:
    return main([str(argument) for argument in arguments])


def end_idle_threads():
    """A forked child would wait for ever on the OpenMP threads of an earlier test."""
    if pause := getattr(ctypes.CDLL(torch._C.__file__), "omp_pause_resource_all", None):
        pause(2)  # omp_pause_hard


def side_by_side(*jobs) -> list[Ended]:
    """Each job is called in a process of its own, and returns that one's exit status."""

    def child(job, output):
        for descriptor in (1, 2):
            os.dup2(output.fileno(), descriptor)
        sys.stdout = sys.stderr = os.fdopen(2, "w", buffering=1)
        sys.exit(job())

    end_idle_threads()
    with ExitStack() as stack:
        started = []
        for job in jobs:
            output = stack.enter_context(TemporaryFile("w+"))
            process = multiprocessing.get_context("fork").Process(target=child, args=(job, output))
            process.start()
            stack.callback(process.kill)
            started.append((process, output))
        ended = []
        for process, output in started:
            process.join(PATIENCE_S)
            output.seek(0)
            ended.append(Ended(process.exitcode, output.read()))
        return ended


def processes(number, job, rank_variable="LOCAL_RANK", status=0) -> list[str]:
    """Calls job(rank) in each, as torchrun would. They meet in a file, and talk over loopback."""
    loopback = next(name for _, name in socket.if_nameindex() if name in ("lo", "lo0"))
    with TemporaryDirectory() as folder:
        shared = {"SOMATOZOO_MEETING_FILE": f"{folder}/meeting", "GLOO_SOCKET_IFNAME": loopback}

        def as_rank(rank):
            os.environ.update(shared | {rank_variable: str(rank)})
            return job(rank)

        ended = side_by_side(*(functools.partial(as_rank, rank) for rank in range(number)))
    assert [each.status for each in ended] == [status] * number, ended
    return [each.output for each in ended]
