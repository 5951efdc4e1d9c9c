"""Delsys Trigno's CSV export. Each signal has its own times, and slower ones end early."""

import csv
import re
from array import array
from pathlib import Path

import numpy as np

from _somatozoo import limits
from _somatozoo.errors import InputError
from datamodules.formats.blocks import Capture, Channel, in_blocks

_LABEL = re.compile(r"Label: (.*) Sampling frequency: (\S+) Number of points: (\d+).*? Unit: (\S*)")


def read(path: Path) -> Capture:
    lines = limits.read_text(path).splitlines()
    top = next((k for k, line in enumerate(lines) if line.lstrip('"').startswith("X[s]")), None)
    if top is None:
        raise InputError("this Trigno file has no row of names that starts X[s]")
    labels = [found.groups() for line in lines[:top] if (found := _LABEL.match(line))]
    delimiter = next((mark for mark in ";\t" if mark in lines[top]), ",")
    names = next(csv.reader(lines[top : top + 1], delimiter=delimiter))
    width = sum(bool(name.strip()) for name in names)
    if width != 2 * len(labels):
        raise InputError(f"this Trigno file describes {len(labels)} signals in {width} columns")
    numbers, torn = array("d"), []
    for line, cells in enumerate(csv.reader(lines[top + 1 :], delimiter=delimiter), top + 2):
        try:
            row = [float(cell.strip().replace(",", ".") or "nan") for cell in cells]
        except ValueError:
            row = [np.nan]
        if len(row) == len(names):
            numbers.extend(row[:width])
        elif row:
            torn.append(line)
    table = np.frombuffer(numbers).reshape(-1, width)
    capture = Capture("Trigno CSV", [])
    signals, times_s = [], {}
    for column, (name, rate, _, unit) in enumerate(labels):
        own = table[np.isfinite(table[:, 2 * column]), 2 * column : 2 * column + 2]
        own = own[: 1 + own[:, 0].argmax()] if len(own) else own  # some exports pad with zeros
        channel = Channel(name, unit, "emg" if re.search(r"\bEMG\b", name) else "other")
        signals.append((channel, own[:, 1], float(rate.replace(",", "."))))
        times_s[name] = own[:, 0]
    capture.blocks = [b._replace(times_s=times_s[b.channels[0].name]) for b in in_blocks(signals)]
    capture.repairs += [f"line {line} is torn, and is left out" for line in torn]
    return capture
