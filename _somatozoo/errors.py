"""The one exception for a user's mistake."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """A file, array or setting that cannot be used. The message says why."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or all of them if none is near."""
    known = sorted(known)
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(known)}."


@contextmanager
def concerning(source: object) -> Iterator[None]:
    """Put the name of a file in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(f"{source}"):
            raise
        raise InputError(f"{source}: {error}") from error


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report whatever another library's parser raises as a damaged file.

    Parsers fail on a cut-off file with anything from EOFError to KeyError.
    """
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(f"this {kind} is damaged or cut off ({cause})") from error
