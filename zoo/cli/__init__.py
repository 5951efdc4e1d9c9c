"""The `somatozoo` command."""

import gc
import importlib
import logging
import os
import sys
from collections.abc import Sequence
from types import ModuleType

from _somatozoo.errors import InputError
from zoo.cli.arguments import parse_arguments
from zoo.cli.outputs import checked_outputs

__all__ = ["main"]


class _StandardError(logging.Handler):
    """Looks `sys.stderr` up for each message, because the progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        print(
            "warning: " * (record.levelno >= logging.WARNING) + record.getMessage(), file=sys.stderr
        )


def _command(name: str) -> ModuleType:
    """Each command has a module, so that only those that need torch wait for it."""
    module = f"zoo.cli.commands.{name}"
    if "torch" in sys.modules or not gc.isenabled():  # within another program
        return importlib.import_module(module)
    # Imports leave no garbage, and looking for it among them costs a quarter of their time.
    gc.disable()
    try:
        return importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 2 for a user's mistake."""
    # Read when torch is imported. By default its idle threads spin, which takes the cores from
    # our kernels' threads, and on a busy machine makes a run several times slower.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    handler, loggers = (
        _StandardError(),
        [logging.getLogger(name) for name in ("zoo", "datamodules")],
    )
    for logger in loggers:
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
    try:
        arguments = parse_arguments(argv)
        with checked_outputs(arguments):
            _command(arguments.command).run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (InputError, OSError) as error:
        has_file = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}" if has_file else error  # type: ignore[union-attr]
        print(f"somatozoo: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    finally:
        for logger in loggers:
            logger.removeHandler(handler)
    return 0
