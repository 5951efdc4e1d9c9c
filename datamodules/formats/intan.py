"""Intan's .rhd and .rhs."""

from pathlib import Path

from _somatozoo.errors import InputError
from datamodules.formats.blocks import Block, Capture, Channel


def read(path: Path) -> Capture:
    from neo.rawio import IntanRawIO

    if path.suffix not in (".rhd", ".rhs"):
        raise InputError("this is a file of Intan's, and its name must end in .rhd or .rhs")
    reader = IntanRawIO(str(path))
    reader.parse_header()
    blocks, listed = [], reader.header["signal_channels"]
    for number, stream in enumerate(reader.header["signal_streams"]):
        own, stored = (
            listed[listed["stream_id"] == stream["id"]],
            reader.get_analogsignal_chunk(stream_index=number),
        )
        values = reader.rescale_signal_raw_to_float(stored, "float32", stream_index=number)
        electrodes = stream["name"].endswith("amplifier channel") and "DC" not in stream["name"]
        channels = [
            # The port, as in A-000, tells the headstage.
            Channel(str(c["name"]), str(c["units"]), "emg" if electrodes else "other", c["id"][0])
            for c in own
        ]
        blocks.append(Block(values, float(own["sampling_rate"][0]), channels, str(stream["name"])))
    return Capture("Intan", blocks)
