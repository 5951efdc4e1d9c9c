"""Where data lives, how text is decoded, and how files are written."""

import codecs
import errno
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from _somatozoo.errors import InputError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_TEMPORARY = re.compile(r"\..+\.\d+\.tmp")
_protected: ContextVar[frozenset[object]] = ContextVar("protected", default=frozenset())


def data_home() -> Path:
    """The folder of downloaded sets: SOMATOZOO_DATA, or else the user's cache."""
    if folder := os.environ.get("SOMATOZOO_DATA"):
        return Path(folder).expanduser()
    import pooch  # slow to import, and `somatozoo list` never gets here

    return Path(pooch.os_cache("somatozoo"))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name, whose content goes to `path` only if the block succeeds.

    A file is replaced in one step, behind any symbolic link. A pipe or device is written through.
    """
    check_output(path)
    if _is_stream(path):
        with tempfile.TemporaryDirectory(prefix="somatozoo-") as folder:
            yield (temporary := Path(folder) / "output")
            _pour(temporary, path)
        return
    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".{target.name[:50]}.{os.getpid()}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        with suppress(OSError):  # there may be no old file
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except (OSError, RuntimeError) as error:
        if code := _lack_of_room(error):
            advice = "It was not written, and no file is damaged; make room and try again"
            raise OSError(code, f"{os.strerror(code)}. {advice}", str(path)) from error
        if isinstance(error, OSError) and error.filename == str(temporary):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def protecting(inputs: Iterable[Path], only: bool = False) -> Iterator[None]:
    """Inside, no output may replace one of these files, under any of its names.

    With `only`, the files that were protected before are not.
    """
    identities = frozenset(_identity(path) for path in inputs if path.is_file())
    token = _protected.set(identities if only else _protected.get() | identities)
    try:
        yield
    finally:
        _protected.reset(token)


def check_output(path: Path) -> None:
    """Refuse a file that cannot or must not be written. Nothing is made."""
    if os.path.isdir(path):  # noqa: PTH112 (Path's own test raises without permission)
        raise InputError(f"{path}: this is a folder; give the name of a file to write")
    if os.path.isfile(path) and _identity(path) in _protected.get():  # noqa: PTH113
        raise InputError(f"{path}: this would overwrite an input of the command; name another")
    if (descriptor := _descriptor(path)) is not None:
        try:
            os.write(descriptor, b"")
        except OSError:
            raise InputError(f"{path}: this is not open for writing") from None
        return
    if os.access(path, os.F_OK) and not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, "this file is write-protected", str(path))
    if not _is_stream(path):
        check_writable(Path(os.path.realpath(path)).parent, path)


def check_writable(folder: Path, output: Path) -> None:
    """Refuse `output` unless files can be made in the folder, which need not exist yet."""
    folder = Path(os.path.realpath(folder))
    nearest = next(each for each in (folder, *folder.parents) if os.access(each, os.F_OK))
    try:
        tempfile.TemporaryFile(dir=nearest).close()  # permissions alone do not tell
    except OSError as error:
        cause = f"nothing can be written in {nearest}: {error.strerror}"
        raise OSError(error.errno, cause, str(output)) from None


def _identity(path: Path) -> tuple[int, int | str]:
    status = path.stat()
    return status.st_dev, status.st_ino or os.path.realpath(path)  # some drives number no files


def _descriptor(path: Path) -> int | None:
    """The number behind a name such as /dev/fd/5 or /dev/stdout."""
    for _ in range(40):  # as many links as Linux follows
        if os.path.realpath(path.parent) in ("/dev/fd", f"/proc/{os.getpid()}/fd"):
            return int(path.name) if path.name.isdecimal() else None
        try:
            path = path.parent / path.readlink()
        except OSError:
            break
    return None


def _is_stream(path: Path) -> bool:
    return _descriptor(path) is not None or (os.access(path, os.F_OK) and not path.is_file())


def _pour(source: Path, stream: Path) -> None:
    sys.stdout.flush()  # which may be the same stream
    # Opened again by its name, a descriptor's file would lose what it held before `>>`.
    descriptor = _descriptor(stream)
    target = stream.open("wb") if descriptor is None else os.fdopen(os.dup(descriptor), "wb")
    with target, source.open("rb") as content:
        shutil.copyfileobj(content, target)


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
        text = raw.decode("utf-8-sig", errors="replace")
        broken = text.count("\ufffd")
        # Unless it is UTF-8 with a stray byte. Digits are the same in every legacy code page.
        if len(text) - len(text.encode("ascii", "ignore")) <= 2 * broken:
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
