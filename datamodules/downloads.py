"""The downloadable sets: pinned to a commit, checked by SHA-256, fetched once."""

import functools
import json
import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from _somatozoo.errors import InputError, suggestion
from _somatozoo.files import data_home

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

    SOMATOZOO_MIRROR, a URL with a folder for each set, replaces the original hosts.
    """
    import pooch

    folder = data_home() / name
    mirror = os.environ.get("SOMATOZOO_MIRROR")
    base_url = f"{mirror.rstrip('/')}/{name}/" if mirror else url
    for file, sha256 in files.items():
        path = folder / file
        if path.is_file() and sha256 in (None, pooch.file_hash(str(path))):
            continue
        state = "damaged" if path.exists() else "missing"
        try:
            # Pooch writes to a temporary name and renames it once the checksum is right.
            pooch.retrieve(base_url + file, sha256, fname=path.name, path=path.parent)
        except (OSError, ValueError) as error:
            wrong_checksum = "hash of downloaded file" in str(error)
            cause = "its SHA-256 is not the pinned one" if wrong_checksum else str(error)
            raise InputError(
                f"{path} is {state}, and fetching {base_url + file} failed: {cause}"
            ) from None
    return folder
