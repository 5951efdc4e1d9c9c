"""Fetch files from hosts that limit requests, stall or break off."""

import hashlib
import logging
import shutil
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

import requests
from urllib3.exceptions import NewConnectionError

from _somatozoo.errors import InputError
from _somatozoo.files import replacing

log = logging.getLogger(__name__)

_STALL_S = 30
_TRIES = 6  # in a row that bring no new byte
_LONGEST_WAIT_S = 3600
_PASSING = (408, 429, 500, 502, 503, 504)
_CHUNK_BYTES = 2**14
_WORTH_KEEPING_BYTES = 2**20


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Transfers(requests.Session):
    """Downloads that share their connections."""

    has_reached_host = False

    def fetch(self, url: str, path: Path, sha256: str | None) -> None:
        """Write the file only once it is whole. A large part of it is kept for the next command."""
        kept = path.with_name(f".{path.name}.part")
        with replacing(path) as part:
            if "://" not in url or url.startswith("file:"):
                source = url2pathname(urlparse(url).path) if url.startswith("file:") else url
                shutil.copyfile(Path(source).expanduser(), part)
            else:
                part.touch()
                with suppress(FileNotFoundError):
                    kept.replace(part)  # so that no other process writes to it
                was_begun = part.stat().st_size > 0
                try:
                    self._complete(url, part)
                except (requests.RequestException, InputError, KeyboardInterrupt):
                    if sha256 and part.stat().st_size >= _WORTH_KEEPING_BYTES:
                        part.replace(kept)
                    raise
                if was_begun and sha256 != sha256_of(part):  # the kept part may be at fault
                    part.write_bytes(b"")
                    self._complete(url, part)
            if sha256 not in (None, sha256_of(part)):
                raise InputError("its SHA-256 is not the pinned one")

    def _complete(self, url: str, part: Path) -> None:
        failures, most_bytes = 0, part.stat().st_size
        while True:
            try:
                return self._append(url, part)
            except requests.RequestException as error:
                size = part.stat().st_size
                failures, most_bytes = 1 + failures * (size <= most_bytes), max(size, most_bytes)
                if failures == _TRIES or not self._may_pass(error):
                    raise
                wait_s = _asked_wait_s(error.response, otherwise=2 ** (failures - 1))
                if wait_s > _LONGEST_WAIT_S:
                    raise InputError(f"the host asks us to come back in {wait_s:.0f} s") from None
                cause = "no whole reply" if error.response is None else error.response.status_code
                log.warning("%s: %s; trying again in %.0f s", url, cause, wait_s)
                time.sleep(wait_s)

    def _append(self, url: str, part: Path) -> None:
        held = part.stat().st_size
        headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={held}-"} if held else {})
        with self.get(url, headers=headers, stream=True, timeout=_STALL_S) as reply:
            self.has_reached_host = True
            if held and reply.status_code == 416:  # there is no more; the checksum will tell
                return
            reply.raise_for_status()
            with part.open("ab" if reply.status_code == 206 else "wb") as file:
                for chunk in reply.iter_content(_CHUNK_BYTES):
                    file.write(chunk)

    def _may_pass(self, error: requests.RequestException) -> bool:
        """Whether waiting can help. Without a network, or with a wrong address, it cannot."""
        if error.response is not None:
            return error.response.status_code in _PASSING
        reason = getattr(next(iter(error.args), None), "reason", None)
        no_way = requests.exceptions.SSLError, requests.exceptions.ProxyError, ValueError
        is_unreachable = isinstance(reason, NewConnectionError) or isinstance(error, no_way)
        return self.has_reached_host or not is_unreachable


def _asked_wait_s(reply: requests.Response | None, otherwise: float) -> float:
    """Retry-After is a number of seconds, or a date."""
    asked = "" if reply is None else reply.headers.get("Retry-After", "").strip()
    if asked.isdecimal():
        return int(asked)
    with suppress(ValueError):
        return max(parsedate_to_datetime(asked).timestamp() - time.time(), 0)
    return otherwise
