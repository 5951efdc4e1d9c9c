"""Limits on what a user's file may ask for. Each is checked before the memory is spent.

- Arrays that one file unpacks to, checkpoints and NIR files too: 4 GB. Signals in HDF5 stay on
  disk, and may have 4 GB a trial.
- A table or a JSON recording: 1 GB. A netlist: 100 MB. A config, with its aliases expanded: 1 MB.
- Nesting in configs, pickles, checkpoints and HDF5: 50 levels.
- A list of spikes: a week, and 100 000 trials.

`SOMATOZOO_LIMIT_FACTOR=4` makes the sizes four times as large. The network that a config or a
checkpoint describes is not limited.

Data, checkpoints and NIR files run no code: pickles may hold only arrays and plain containers.
Archives are never unpacked to disk, and HDF5 links to other files are refused. Class names stay
text in a report. In CSV output, text that a spreadsheet would take for a formula gets an apostrophe
in front.
"""

import gzip
import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError
from _somatozoo.files import decode_text

# In bytes. SOMATOZOO_LIMIT_FACTOR multiplies them all.
ARRAYS = 4_000_000_000  # what one file unpacks to in memory
TEXT = 1_000_000_000  # a table or a JSON recording: parsing takes several times its size
NETLIST = 100_000_000
CONFIG = 1_000_000

DEEPEST = 50  # levels of nesting
TOO_DEEP = f"it is nested more than {DEEPEST} levels deep, or contains itself"
_BYTES_PER_GROUP_MEMBER = 4000  # so that a million are allowed


def _factor() -> float:
    given = os.environ.get("SOMATOZOO_LIMIT_FACTOR") or "1"
    try:
        if 0 < (factor := float(given)) < math.inf:
            return factor
    except ValueError:
        pass
    raise InputError(f"SOMATOZOO_LIMIT_FACTOR must be a positive number, not '{given}'")


def check_size(size_bytes: float, limit_bytes: int, what: str = "it unpacks to") -> None:
    if size_bytes > (limit := limit_bytes * _factor()):
        raise InputError(
            f"{what} {size_bytes / 1e6:,.1f} MB, and the limit is {limit / 1e6:,.1f} MB. "
            "If that is right, raise the limits with SOMATOZOO_LIMIT_FACTOR"
        )


def check_file(path: Path, limit_bytes: int) -> None:
    check_size(path.stat().st_size, limit_bytes, "the file has")


def check_archive(path: Path, limit_bytes: int) -> None:
    """By a zip file's own directory, beyond which its readers do not unpack."""
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), limit_bytes)


def read_text(path: Path, limit_bytes: int = TEXT) -> str:
    """A text file in any usual encoding, gzipped or not."""
    return decode_text(read_bytes(path, limit_bytes))


def read_bytes(path: Path, limit_bytes: int = TEXT) -> bytes:
    """A file's content, unpacked if it is gzipped."""
    check_file(path, limit_bytes)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):  # gzip states no size that can be relied on
        packed, unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)), io.BytesIO()
        while unpacked.write(packed.read(1 << 20)):
            check_size(unpacked.tell(), limit_bytes, "it unpacks to at least")
        content = unpacked.getvalue()
    return content


def parse_json(text: str, **options: Any) -> Any:
    try:
        return json.loads(text, **options)
    except RecursionError:
        raise InputError(TOO_DEEP) from None


def check_nesting(value: Any, limit_bytes: int) -> None:
    """YAML and pickles can name one part many times. It counts each time, as a copy would."""
    known: dict[int, tuple[int, int]] = {}

    def measure(part: Any, depth: int) -> tuple[int, int]:
        """Its bytes, and its levels."""
        holds_objects = getattr(part, "dtype", None) == "O"
        if not (holds_objects or isinstance(part, dict | list | tuple | set | frozenset)):
            size = len(part) if isinstance(part, str | bytes) else getattr(part, "nbytes", 0)
            return max(size, 8), 0
        if id(part) not in known and depth < DEEPEST:
            items = [*part, *part.values()] if isinstance(part, Mapping) else part
            below = [measure(item, depth + 1) for item in (part.flat if holds_objects else items)]
            sizes, levels = zip((8, 0), *below, strict=True)
            known[id(part)] = sum(sizes), 1 + max(levels)
        if id(part) not in known or depth + known[id(part)][1] > DEEPEST:
            raise InputError(TOO_DEEP)
        return known[id(part)]

    check_size(measure(value, 0)[0], limit_bytes)


def check_hdf5(file: Any) -> int:
    """Refuse an open HDF5 file that draws on other files, and return its arrays' bytes."""
    import h5py  # slow to import, and configs have no use for it

    # First, because the walk below would follow them.
    if name := file.visititems_links(
        lambda name, link: name if isinstance(link, h5py.ExternalLink) else None
    ):
        raise _elsewhere(name)
    known: dict[Any, tuple[int, int]] = {}

    def measure(group: Any, depth: int) -> tuple[int, int]:
        """Its bytes, and its members at any depth. A group that is linked twice counts twice."""
        if depth > DEEPEST:
            raise InputError(TOO_DEEP)
        size, members = 0, len(group)
        for name, item in group.items():
            if isinstance(item, h5py.Group):
                if item.id not in known:
                    known[item.id] = measure(item, depth + 1)
                size, members = size + known[item.id][0], members + known[item.id][1]
            elif isinstance(item, h5py.Dataset):
                if item.external or item.is_virtual:
                    raise _elsewhere(name)
                size += bytes_of(item)
        check_size(members * _BYTES_PER_GROUP_MEMBER, ARRAYS, "its groups unpack to")
        return size, members

    return measure(file, 0)[0]


def bytes_of(dataset: Any) -> int:
    return math.prod(dataset.shape or ()) * dataset.dtype.itemsize


def _elsewhere(name: str) -> InputError:
    return InputError(
        f"'{name}' is kept in another file, and such links are not followed; "
        "copy the data into this one"
    )


def check_memory(size_bytes: float, what: str) -> None:
    """Refuse what this machine's memory cannot hold, before any of it is asked for."""
    try:
        memory_bytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not say
        memory_bytes = 128_000_000_000
    if size_bytes > memory_bytes * _factor():
        raise InputError(
            f"{what} needs about {size_bytes / 1e9:,.0f} GB of memory, and this machine has "
            f"{memory_bytes / 1e9:,.0f} GB"
        )
