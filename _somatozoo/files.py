"""Where data lives, how text is decoded, and how files are written."""

import codecs
import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from _somatozoo.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_TEMPORARY = re.compile(r"\..+\.\d+\.tmp")


def data_home() -> Path:
    """The folder of downloaded sets: SOMATOZOO_DATA, or else the user's cache."""
    if folder := os.environ.get("SOMATOZOO_DATA"):
        return Path(folder).expanduser()
    import pooch  # slow to import, and `somatozoo list` never gets here

    return Path(pooch.os_cache("somatozoo"))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name, and rename it to `path` only if the block succeeds."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; give the name of a file to write")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except (OSError, RuntimeError) as error:
        if code := _lack_of_room(error):
            advice = "It was not written, and no file is damaged; make room and try again"
            raise OSError(code, f"{os.strerror(code)}. {advice}", str(path)) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


def _lack_of_room(error: Exception) -> int | None:
    """The error's number, if the disk is full. HDF5 gives it only in its message."""
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return error.errno
    return next((code for code in _NO_ROOM if f"errno = {code}," in str(error)), None)


def remove_leftovers(folder: Path) -> None:
    """The temporary files of a process that was killed inside `replacing`."""
    for path in folder.iterdir():
        if _TEMPORARY.fullmatch(path.name) and path.is_file():
            path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def decode_text(raw: bytes) -> str:
    """Decode text as editors and spreadsheets save it."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[1:16:2] == bytes(8) and 0 not in raw[0:16:2]:
        encoding = "utf-16-le"
    elif raw[0:16:2] == bytes(8) and 0 not in raw[1:16:2]:
        encoding = "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits and separators are the same in every legacy code page.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("this is not text, nor any other format that can be read here")
    return text


def check_format_version(found: object, newest: int, kind: str) -> None:
    if not isinstance(found, int) or found < 1:
        raise InputError(f"this {kind} has no valid format version")
    if found > newest:
        raise InputError(
            f"this {kind} has format version {found}, and this release reads up to {newest}. "
            "Upgrade somatozoo."
        )
