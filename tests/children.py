"""Commands in child processes. They are forked, which spares each the import of torch."""

import multiprocessing
import os
import sys
from contextlib import ExitStack
from tempfile import TemporaryFile
from typing import NamedTuple

from zoo.cli import main

PATIENCE_S = 300  # only so that a deadlock fails, and does not hang


class Ended(NamedTuple):
    status: int  # negative: killed by that signal
    output: str


def command(*arguments) -> int:
    return main([str(argument) for argument in arguments])


def side_by_side(*jobs) -> list[Ended]:
    """Each job is called in a process of its own, and returns that one's exit status."""

    def child(job, output):
        for descriptor in (1, 2):
            os.dup2(output.fileno(), descriptor)
        sys.stdout = sys.stderr = os.fdopen(2, "w", buffering=1)
        sys.exit(job())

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
