"""EDF and BDF, with or without their plus, and the sidecar that BIDS puts beside them."""

import csv
import re
import warnings
from pathlib import Path

from _somatozoo import limits
from _somatozoo.errors import InputError
from datamodules.formats.blocks import Capture, Channel, in_blocks

_BIDS_NAME = re.compile(r"(.+)_(emg|eeg|ieeg)")


def read(path: Path) -> Capture:
    import edfio

    with path.open("rb") as file:
        is_bdf = file.read(1) == b"\xff"
    with warnings.catch_warnings(record=True, action="always") as said:
        content = edfio.read_bdf(path) if is_bdf else edfio.read_edf(path, lazy_load_data=False)
        if not content.is_continuous:
            raise InputError("this recording has pauses (EDF+D); export each part on its own")
        described = _bids_channels(path)
        blocks = in_blocks(
            (
                Channel(s.label, s.physical_dimension, *described.get(s.label, ())),
                s.data.astype("f8" if is_bdf else "f4"),
                s.sampling_frequency,
            )
            for s in content.signals
        )
    capture = Capture(("BDF" if is_bdf else "EDF") + " in BIDS" * bool(described), blocks)
    if any("data record" in str(each.message) for each in said or ()):
        capture.repairs.append(
            f"the file is cut off or was not closed, so its {content.duration:g} s of whole "
            "records are read"
        )
    return capture


def _bids_channels(path: Path) -> dict[str, tuple[str, str, bool]]:
    """Each channel's kind, grid and badness. Where the units differ, the EDF header's hold."""
    named = _BIDS_NAME.fullmatch(path.stem)
    if not named or not (sidecar := path.with_name(f"{named[1]}_channels.tsv")).is_file():
        return {}
    return {
        row["name"]: (
            "emg" if row["type"].upper() == "EMG" else "other",
            (row.get("group") or "").replace("n/a", ""),
            row.get("status") == "bad",
        )
        for row in csv.DictReader(limits.read_text(sidecar).splitlines(), delimiter="\t")
    }


def bids_recording(folder: Path) -> Path | None:
    """Return the one EMG recording below a BIDS folder, or None if this is no such folder."""
    depths = ("", "*/", "*/*/", "*/*/*/")  # subject, session and modality
    found = sorted(file for below in depths for file in folder.glob(f"{below}sub-*_emg.[eb]df"))
    if len(found) > 1:
        raise InputError(
            f"this BIDS folder holds {len(found)} recordings; name one, such as {found[0]}"
        )
    return found[0] if found else None
