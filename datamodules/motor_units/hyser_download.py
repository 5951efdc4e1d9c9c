"""Fetch one subject and day of Hyser, checked against PhysioNet's own list of checksums."""

import logging
import re
from pathlib import Path

from _somatozoo.errors import InputError
from _somatozoo.files import decode_text
from datamodules.downloads import fetch
from datamodules.recordings import HYSER

log = logging.getLogger(__name__)

CREDIT = "Jiang et al., doi:10.1109/TNSRE.2021.3082551"
LICENCE = "ODC-By 1.0"
_URL = "https://physionet.org/files/hd-semg/2.0.0/"
_CHECKSUMS = "SHA256SUMS.txt"
_SUBJECTS, _DAYS = 20, 2


def download_hyser(subject: int = 1, day: int = 1) -> Path:
    """The folder of that session's one-finger tasks: about 400 MB of raw EMG, force and MVC."""
    if not (1 <= subject <= _SUBJECTS and 1 <= day <= _DAYS):
        raise InputError(f"Hyser has the subjects 1 to {_SUBJECTS} and the days 1 to {_DAYS}")
    log.info("%s: %s. Licence: %s.", HYSER, CREDIT, LICENCE)
    session = f"subject{subject:02d}_session{day}"
    folder = fetch(HYSER, _URL, {_CHECKSUMS: None})
    text = (folder / _CHECKSUMS).read_bytes().replace(b"\0", b"")
    listed = re.findall(r"^([0-9a-f]{64}) +\*?(?:\./)?(\S+)\s*$", decode_text(text), re.MULTILINE)
    wanted = re.compile(
        rf"(1dof_dataset/{session}/1dof_(raw|force)|mvc_dataset/{session}/mvc_force)_\w+\.(hea|dat)"
    )
    files = {file: sha256 for sha256, file in listed if wanted.fullmatch(file)}
    if not files or not text.endswith(b"\n"):
        (folder / _CHECKSUMS).unlink()  # it may be an error page; the next try fetches it anew
        raise InputError(f"Hyser's {_CHECKSUMS} is cut off, or lists no files of {session}")
    return fetch(HYSER, _URL, files) / "1dof_dataset" / session
