"""The folders that commands write: whose they are, and one writer at a time."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from _somatozoo.errors import InputError
from _somatozoo.files import check_writable, remove_leftovers

Kind = Literal["deployment", "run", "study"]

# In this order, because each kind also has files of the later ones.
_SIGNS: dict[Kind, tuple[str, ...]] = {
    "deployment": ("deployment.json",),
    "run": ("metrics.json", "model.ckpt", "last.ckpt", "history.csv", "config.yaml"),
    "study": ("report.html",),
}
_held: set[int] = set()  # descriptors of the locked folders


def check_free(folder: Path, kind: Kind, asked: bool = False) -> None:
    """Refuse a folder with results in it, unless they are of this kind and the user `asked`."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: this is a file; --out names a folder")
    signs = ((held, n) for held, names in _SIGNS.items() for n in names if (folder / n).exists())
    held, sign = next(signs, (None, None))
    if held and held != kind:
        raise InputError(
            f"{folder}: this folder holds a {sign}, as a {held} folder does; "
            f"choose another for the {kind}"
        )
    if held and not asked:
        advice = "Replace" if kind == "study" else "Continue it with --resume, replace"
        raise InputError(
            f"{folder}: this folder already holds a {kind}. "
            f"{advice} it with --overwrite, or choose another folder"
        )
    check_writable(folder, folder)


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Make the folder, keep other commands out of it, and clear what a killed one left.

    The lock is the operating system's, so it ends with its process, however that ends.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        remove_leftovers(folder)
        yield


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if sys.platform == "win32":  # which cannot lock a folder
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    _held.add(descriptor)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: another command is still writing to this folder") from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        _held.discard(descriptor)
        os.close(descriptor)


def _disown_locks() -> None:
    """Or a loader's workers, which outlive a killed run by seconds, would keep its folder."""
    while _held:
        os.close(_held.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_disown_locks)
