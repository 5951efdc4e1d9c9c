"""NI's TDMS, as LabVIEW and DAQmx write it."""

from pathlib import Path

import numpy as np

from datamodules.formats.blocks import Capture, Channel, in_blocks


def read(path: Path) -> Capture:
    import nptdms

    with path.open("rb") as file:
        content = nptdms.TdmsFile.read(file)
    capture = Capture("TDMS", [])
    for group in content.groups():
        signals = []
        for each in group.channels():
            values, name, stated = each[:], each.name, each.properties
            if values.dtype.kind == "M" and len(values):
                values, name = (values - values[0]) / np.timedelta64(1, "s"), "time_s"
            # Without timing, LabVIEW states a step of 1.
            step_s = stated.get("wf_increment", 1)
            rate_hz = float(f"{1 / step_s:.9g}") if step_s not in (0, 1) else None
            if values.dtype.kind in "fiub" and len(values):
                signals.append((Channel(name, stated.get("unit_string", "")), values, rate_hz))
        if content.file_status.incomplete_final_segment and signals:
            whole = min(len(values) for _, values, _ in signals)
            signals = [(channel, values[:whole], rate_hz) for channel, values, rate_hz in signals]
            capture.repairs.append(f"the file is cut off, and {whole} whole samples are read")
        capture.blocks += in_blocks(signals, group.name)
    return capture
