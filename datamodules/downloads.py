"""The downloadable sets: pinned to a commit, checked by SHA-256, fetched once.

They go into `SOMATOZOO_DATA`, by default your cache folder, and what is there is used without the
network. A download waits as the host asks, tries again, and resumes a large file.
`SOMATOZOO_MIRROR`, a URL with a folder for each set, replaces the original hosts.
`SOMATOZOO_MIRROR_EFLESH`, and so on, names one set's mirror (a URL or a folder) with its source's
own layout.

Downloads were tested against a local server only. The original hosts were not tried.
"""

import functools
import json
import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from _somatozoo.errors import InputError, suggestion
from _somatozoo.files import data_home, protecting

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DataSet:
    """An entry of sets.json."""

    description: str
    licence: str
    credit: str
    url: str  # of the folder that `files` are relative to
    files: dict[str, str]  # path -> SHA-256


@functools.cache
def data_sets() -> dict[str, DataSet]:
    entries = json.loads(Path(__file__).with_name("sets.json").read_text(encoding="utf-8"))
    return {name: DataSet(**entry) for name, entry in entries.items()}


def download(name: str, announce: bool = True) -> Path:
    """The set's folder. Only files that are missing or damaged are fetched."""
    if name not in data_sets():
        raise InputError(f"there is no data set '{name}'. {suggestion(name, data_sets())}")
    data_set = data_sets()[name]
    if announce:
        log.info("%s: %s. Licence: %s.", name, data_set.credit, data_set.licence)
    return fetch(name, data_set.url, data_set.files)


def fetch(name: str, url: str, files: Mapping[str, str | None]) -> Path:
    """`files` maps a path below `url` to its SHA-256, or to None for a list of checksums.

    SOMATOZOO_MIRROR_NAME replaces one set's `url`. Failing that, SOMATOZOO_MIRROR, which has a
    folder for each set, replaces all. Either is a URL or a folder.
    """
    from datamodules.transfer import Transfers, sha256_of  # requests is slow to import

    folder = data_home() / name
    if own := os.environ.get(f"SOMATOZOO_MIRROR_{name.upper().replace('-', '_')}"):
        url = f"{own.rstrip('/')}/"
    elif shared := os.environ.get("SOMATOZOO_MIRROR"):
        url = f"{shared.rstrip('/')}/{name}/"
    with Transfers() as transfers, protecting([], only=True):  # a damaged input is replaced
        for file, sha256 in files.items():
            path = folder / file
            if path.is_file() and sha256 in (None, sha256_of(path)):
                continue
            state = "damaged" if path.exists() else "missing"
            try:
                transfers.fetch(url + file, path, sha256)
            except (OSError, InputError) as error:
                raise InputError(
                    f"{path} is {state}, and fetching {url + file} failed: {error}"
                ) from None
    return folder
