"""TMSi's Poly5. The libraries that read it need MNE and a display, so it is parsed here."""

import struct
from pathlib import Path

import numpy as np

from _somatozoo.errors import InputError
from datamodules.formats.blocks import Block, Capture, Channel

_HEADER_BYTES, _DESCRIPTION_BYTES, _BLOCK_HEADER_BYTES = 217, 136, 86


def read(path: Path) -> Capture:
    content = path.read_bytes()
    rate_hz, halves, samples, per_block = struct.unpack_from("<H3xHi22xH", content, 114)

    def text(start: int) -> str:
        return content[start + 1 : start + 1 + content[start]].decode(errors="replace")

    # A 32-bit channel is described twice: as '(Lo) name' and as '(Hi) name'.
    first_block = _HEADER_BYTES + halves * _DESCRIPTION_BYTES
    starts = range(_HEADER_BYTES, first_block, 2 * _DESCRIPTION_BYTES)
    if not all(text(start).startswith("(Lo) ") for start in starts):
        raise InputError("this Poly5 file has 16-bit channels, and only 32-bit ones are read")
    channels = [Channel(text(start)[5:], text(start + 45)) for start in starts]
    size = 4 * per_block * len(channels)
    data = b"".join(
        content[start : start + size]
        for start in range(
            first_block + _BLOCK_HEADER_BYTES, len(content), size + _BLOCK_HEADER_BYTES
        )
    )
    present = min(len(data) // (4 * len(channels)), samples)
    values = np.frombuffer(data, "<f4", present * len(channels)).reshape(present, len(channels))
    cut = [f"the file is cut off after {present} of {samples} samples"] * (present < samples)
    return Capture("Poly5", [Block(values, float(rate_hz), channels)], cut)
