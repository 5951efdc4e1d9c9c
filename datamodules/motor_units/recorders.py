"""EMG and force from an amplifier's own file."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from _somatozoo.names import COUNTERS, normalise_name
from datamodules.clock import counts_rows
from datamodules.formats import read_capture
from datamodules.formats.blocks import Block, Capture, Channel
from datamodules.motor_units.recording import EMG
from datamodules.repair import filled, warn_of_repairs
from datamodules.tables.reading import from_block
from datamodules.timing import read_timing

_MICROVOLTS = {"": 1.0, "u": 1.0, "μ": 1.0, "micro": 1.0, "m": 1e3, "milli": 1e3, "n": 1e-3}
_VOLTAGE = re.compile(r"(u|μ|micro|m|milli|n)?v(olts?)?")
_FORCE = re.compile(r"force|torque|load|mvc|dynamo")
_NOT_EMG = re.compile(
    r"(^|_)(status|trig(ger)?s?|counter|saw|digi|sync|marker|events?|aux|acc|gyro|ecg|ekg|time)(\d|_|$)"
)


def microvolts(unit: str) -> float | None:
    """Return how many µV one of this unit is, if it is a voltage."""
    found = _VOLTAGE.fullmatch(normalise_name(unit))
    return found and (_MICROVOLTS[found[1]] if found[1] else 1e6)


def is_force(channel: Channel) -> bool:
    unit = normalise_name(channel.unit)
    named = bool(_FORCE.search(normalise_name(channel.name))) or unit in ("n", "mvc")
    return named and channel.kind != "emg"


def is_emg(channel: Channel) -> bool:
    """Where the file does not say, any voltage is, unless its name says otherwise."""
    if channel.kind:
        return channel.kind == "emg"
    name = normalise_name(channel.name)
    may_be = microvolts(channel.unit) or normalise_name(channel.unit) in ("", "a_u", "au", "counts")
    return bool(may_be) and not (is_force(channel) or _NOT_EMG.search(name) or name in COUNTERS)


def read_recorded(path: Path, only_force: bool = False) -> dict[str, Any]:
    """Return the arrays of a file that `read_capture` takes. Its EMG comes in µV."""
    capture, arrays = read_capture(path), dict[str, Any]()
    repairs = list(capture.repairs)

    def count(block: Block) -> tuple[int, int, float]:
        marked = sum(channel.kind == "emg" for channel in block.channels)
        return marked, sum(map(is_emg, block.channels)), block.rate_hz or 0

    if not only_force and count(block := max(capture.blocks, key=count))[1]:
        columns = [k for k, each in enumerate(block.channels) if is_emg(each)]
        channels = [block.channels[k] for k in columns]
        samples, rate_hz = _even(block, columns, capture, repairs)
        samples *= np.array([microvolts(each.unit) or 1 for each in channels], np.float32)
        grids = [each.grid for each in channels]
        rejected = [k for k, each in enumerate(channels) if each.bad]
        # Single electrodes, each in a group of its own, are no grids.
        grids = grids if 1 < len(set(grids)) <= len(grids) / 2 else []
        arrays["emg"] = EMG(samples, rate_hz, grids, rejected) if rate_hz else samples
        arrays["channel_names"] = [each.name for each in channels]
    lone = only_force and sum(len(each.channels) for each in capture.blocks) == 1
    for block in capture.blocks:
        if columns := [k for k, each in enumerate(block.channels) if lone or is_force(each)]:
            force, arrays["force_rate_hz"] = _even(block, columns, capture, repairs)
            arrays["force"] = np.stack([filled(each) for each in force.T], 1)
            arrays["fingers"] = [block.channels[k].name for k in columns] * (len(columns) > 1)
            break
    if not arrays:
        names = [f"{c.name} ({c.unit})" for each in capture.blocks for c in each.channels]
        wanted = "force" if only_force else "EMG"
        raise InputError(f"this file holds no {wanted}. It has: {', '.join(names[:8])}")
    warn_of_repairs(path, list(dict.fromkeys(repairs)))
    return {name: values for name, values in arrays.items() if values is not None}


def _even(
    block: Block, columns: list[int], capture: Capture, repairs: list[str]
) -> tuple[np.ndarray, float | None]:
    """Return these channels, filled in where stamps or a counter show a loss."""
    counters = [
        k
        for k, each in enumerate(block.channels)
        if re.search("count|ramp", each.name.lower()) and counts_rows(block.values[:, k])
    ]
    table, rows = from_block(block, capture), np.arange(len(block.values))
    timing = read_timing(table, counters, [rows])
    repairs += timing.repairs
    samples = block.values[:, columns].astype(np.float32, copy=False)
    if not np.array_equal(places := timing.samples[0], rows):
        samples = np.stack([filled(np.where(places < 0, np.nan, x[places])) for x in samples.T], 1)
    return samples, timing.rate_hz
