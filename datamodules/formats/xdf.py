"""XDF, as LabRecorder writes the streams of Lab Streaming Layer."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from datamodules.formats.blocks import Block, Capture, Channel

_LONGEST_GAP_S = 1.0  # a longer one is a pause in the recording
_SAME_RATE = 0.02


class _Errors(logging.Handler):
    """pyxdf reads past damage, and tells of it only in its log."""

    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.found: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.found = ["the file is damaged or cut off, and only its whole chunks are read"]


def read(path: Path) -> Capture:
    import pyxdf

    errors, logger = _Errors(), logging.getLogger("pyxdf")
    logger.addHandler(errors)
    try:
        with path.open("rb") as file:
            streams, _ = pyxdf.load_xdf(file, dejitter_timestamps=False)
    finally:
        logger.removeHandler(errors)
    capture = Capture("XDF", [], errors.found)
    for stream in streams:
        info, values = stream["info"], stream["time_series"]
        if _field(info, "channel_format") == "string" or not len(values):
            continue
        name, stated_hz = _field(info, "name"), float(_field(info, "nominal_srate"))
        stamps_s = stream["time_stamps"]
        steps_s = np.diff(stamps_s)
        usual_s = float(np.median(steps_s)) if len(steps_s) else 0.0
        pauses = steps_s > _LONGEST_GAP_S + 5 * usual_s
        if pauses.any():
            capture.repairs.append(
                f"stream '{name}' pauses for {steps_s[pauses].sum():.4g} s, first after sample "
                f"{pauses.argmax()}; its parts are joined, so later times are that much early"
            )
            steps_s[pauses] = usual_s
        stamped_hz = _fitted_rate_hz(np.split(stamps_s, np.flatnonzero(pauses) + 1)) or stated_hz
        # Dropped samples lower the mean rate, but leave most steps as they were.
        is_steady = (np.abs(steps_s * stated_hz - 1) < _SAME_RATE).sum() > 0.8 * len(steps_s)
        fits = is_steady or not stated_hz or abs(stamped_hz / stated_hz - 1) < _SAME_RATE
        if not fits:
            capture.repairs.append(
                f"stream '{name}' states {stated_hz:g} Hz, but its stamps give "
                f"{stamped_hz:.4g} Hz, which is used"
            )
        rate_hz = stated_hz if fits and stated_hz else float(f"{stamped_hz:.6g}") or None
        channels = _channels(info, values.shape[1])
        times_s = np.r_[0, steps_s.cumsum()] if fits else None
        capture.blocks.append(Block(values, rate_hz, channels, name, times_s))
    return capture


def _fitted_rate_hz(parts_s: list[np.ndarray]) -> float:
    """By a straight line through each part's stamps, which jitter."""
    lines = [(len(x) - 1, np.polyfit(range(len(x)), x, 1)[0]) for x in parts_s if len(x) > 1]
    duration_s = sum(steps * step_s for steps, step_s in lines)
    return sum(steps for steps, _ in lines) / duration_s if duration_s > 0 else 0.0


def _field(element: Any, name: str) -> Any:
    return ((element or {}).get(name) or [""])[0] or ""


def _channels(info: Any, count: int) -> list[Channel]:
    listed = (_field(_field(info, "desc"), "channels") or {}).get("channel", [])
    channels = []
    for number, each in enumerate(listed if len(listed) == count else [None] * count, 1):
        is_emg = (_field(each, "type") or _field(info, "type")).upper() == "EMG"
        label = _field(each, "label") or f"channel {number}"
        channels.append(Channel(label, _field(each, "unit"), "emg" * is_emg))
    return channels
