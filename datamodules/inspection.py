"""What is read from a file, in words and as arrays to draw."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import InputError, concerning
from datamodules.dead_channels import warn_of_dead_channels
from datamodules.folders import data_files
from datamodules.formats import RECORDERS, TABLES, format_of, read_capture
from datamodules.motor_units import hyser, readers
from datamodules.motor_units.conditioning import mended
from datamodules.motor_units.decomposition import DecompositionSettings
from datamodules.motor_units.quality import pulse_to_noise_db
from datamodules.motor_units.recording import Recording
from datamodules.motor_units.screening import screened
from datamodules.neighbours import find_neighbours
from datamodules.recordings import SOURCES, locate, read_trials
from datamodules.tables import read_table
from datamodules.texture.readers import holds_general_data, holds_slides
from datamodules.trials import Trials

log = logging.getLogger(__name__)

_FORMATS = {"npy": "NumPy", "npz": "NumPy", "mat": "MATLAB", "hdf5": "HDF5", "text": "JSON"}
_DRAWN_TRIALS, _DRAWN_SAMPLES = 20, 2000  # the next trial is added while both allow it


@dataclass
class Inspection:
    facts: dict[str, Any] = field(default_factory=dict)
    signals: np.ndarray | None = None  # [time, channel]: the first trials, one after another
    rate_hz: float | None = None
    channel_names: Sequence[str] | None = None
    trial_starts: Sequence[int] = ()
    spikes: tuple[np.ndarray, np.ndarray] | None = None  # times in s, and units or channels
    force: np.ndarray | None = None  # [time, finger]
    force_rate_hz: float | None = None


def inspect(
    name: str, rate_hz: float | None = None, family: str | None = None, channels: int | None = None
) -> Inspection:
    """Read a DATA argument as the other commands would. Repairs and doubts go to the log."""
    family = family or next((k for k, each in SOURCES.items() if each.simulator == name), None)
    path = locate(name, SOURCES[family or "skin"].simulator)
    with concerning(name):
        kind = format_of(path) if path else "simulator"
        files = data_files(path) if path and kind == "folder" else []
        inner = format_of(files[0]) if len(files) == 1 else kind
        found = Inspection({"format": _FORMATS.get(inner, inner)})
        if path and kind in RECORDERS:
            _list_blocks(found, path)
        family = family or _family(path)
        if path and family == "force" and not hyser.is_session(path):
            _of_motor_units(found, readers.read_file(path, rate_hz), path)
            if kind in TABLES and kind not in RECORDERS and not readers.is_json(path):
                found.facts["format"] = read_table(path).format
        else:
            _of_trials(found, read_trials(family, name, rate_hz, channels), family)
    return found


def _family(path: Path | None) -> str:
    if path and readers.holds_motor_units(path):
        return "force"
    return "general" if path and (holds_general_data(path) or holds_slides(path)) else "cuneate"


def _list_blocks(found: Inspection, path: Path) -> None:
    capture = read_capture(path)
    found.facts["format"] = capture.format
    found.facts["holds"] = [
        f"{len(block.values)} samples at {_rate(block.rate_hz)} of "
        + _some([each.name + f" [{each.unit}]" * bool(each.unit) for each in block.channels])
        for block in capture.blocks
    ]


def _rate(rate_hz: float | None) -> str:
    return f"{rate_hz:.7g} Hz" if rate_hz else "no stated rate"


def _some(names: Sequence[str]) -> str:
    return (
        ", ".join(names)
        if len(names) <= 6
        else f"{', '.join(names[:3])}, ..., {names[-1]} ({len(names)})"
    )


def _of_trials(found: Inspection, trials: Trials, family: str) -> None:
    rate_hz, lengths = trials.rate_hz, trials.lengths
    kind = (
        "events" if trials.events else "snapshots" if trials.are_snapshots else "signals over time"
    )
    units = sorted(set(trials.layout.get("units") or ()) - {""})
    found.facts |= {
        "format": trials.layout.get("format", found.facts["format"]),
        "read_as": kind,
        "rate_hz": rate_hz,
        "channels": trials.channels,
        "channel_names": trials.channel_names,
        "units": units or None,
        "trials": len(trials),
        "samples": int(lengths.sum()),
        "duration_s": rate_hz and float(lengths.sum() / rate_hz),
    }
    if trials.labels:
        found.facts["labels"] = dict(Counter(trials.labels))
    if trials.targets is not None:
        found.facts["targets"] = trials.target_names
    if trials.positions_mm is not None:
        (x0, y0), (x1, y1) = (each(trials.positions_mm, (0, 1)) for each in (np.nanmin, np.nanmax))
        found.facts["positions_mm"] = f"x from {x0:.4g} to {x1:.4g}, y from {y0:.4g} to {y1:.4g}"
    if trials.events:
        found.facts["events"] = sum(len(each.times_s) for each in trials.events)
        found.spikes = trials.events[0].times_s, trials.events[0].channels
        return
    if family not in ("skin", "cuneate"):  # whose reading has done so
        warn_of_dead_channels(trials)
    if trials.groups is None and trials.split is None and (neighbours := find_neighbours(trials)):
        found.facts["groups"] = f"{len(set(neighbours.groups.tolist()))}, of {neighbours.finding}"
    drawn = max(
        int(np.searchsorted(lengths.cumsum(), _DRAWN_SAMPLES)) + 1, min(_DRAWN_TRIALS, len(trials))
    )
    first = [trials.trial(trial) for trial in range(min(drawn, len(trials)))]
    found.signals, found.rate_hz, found.channel_names = (
        np.concatenate(first),
        rate_hz,
        trials.channel_names,
    )
    found.trial_starts = (
        () if trials.are_snapshots else np.cumsum([0, *map(len, first[:-1])]).tolist()
    )
    ranges = np.array([(x.min(), x.max()) for x in map(trials.trial, range(len(trials)))])
    found.facts["values"] = f"from {ranges[:, 0].min():.6g} to {ranges[:, 1].max():.6g}"


def _of_motor_units(found: Inspection, recording: Recording, path: Path) -> None:
    trial, emg = recording.trials[0], recording.emg
    parts = {"EMG": emg, "motor units": recording.unit_ids, "force": recording.has_force}
    found.facts["read_as"] = ", ".join(name for name, there in parts.items() if there)
    if emg:
        emg = emg._replace(samples=mended(emg.samples, emg.rate_hz, path))
        found.facts |= {
            "rate_hz": emg.rate_hz,
            "channels": emg.samples.shape[1],
            "channel_names": recording.emg_names,
            "units": ["µV"]
            if "holds" in found.facts and "V" in "".join(found.facts["holds"]).upper()
            else None,
            "samples": len(emg.samples),
            "duration_s": len(emg.samples) / emg.rate_hz,
            "values": f"from {np.nanmin(emg.samples):.6g} to {np.nanmax(emg.samples):.6g}",
        }
        if len(set(emg.grids)) > 1:
            found.facts["grids"] = dict(Counter(emg.grids))
        try:
            if not [grid.name for grid in screened(emg, DecompositionSettings().band_hz).grids]:
                raise InputError("no grid has several usable electrodes")
        except InputError as error:
            log.warning("`decompose` would refuse it: %s", error)
        found.signals, found.rate_hz, found.channel_names = (
            emg.samples,
            emg.rate_hz,
            recording.emg_names,
        )
    found.facts["trials"] = len(recording.trials)
    if ids := recording.unit_ids:
        spikes = sum(np.bincount(each.spike_units, minlength=len(ids)) for each in recording.trials)
        found.facts["spikes"] = dict(zip(ids, np.ravel(spikes).tolist(), strict=True))
        found.spikes = trial.spike_times_s, trial.spike_units
    if (sources := recording.sources) is not None and sources.shape[1:] == (len(ids),):
        samples = np.round(trial.spike_times_s * (recording.force_rate_hz or 0)).astype(int)
        own = [
            samples[(trial.spike_units == k) & (samples < len(sources))] for k in range(len(ids))
        ]
        ratios_db = map(pulse_to_noise_db, sources.T, own)
        found.facts["pulse_to_noise_db"] = {
            k: x and round(x, 1) for k, x in zip(ids, ratios_db, strict=True)
        }
    if trial.force is not None:
        found.force, found.force_rate_hz = trial.force, recording.force_rate_hz
        low, high = np.nanmin(trial.force), np.nanmax(trial.force)
        found.facts["force"] = f"from {low:.3g} to {high:.3g}, at {_rate(recording.force_rate_hz)}"
    elif recording.why_no_force:
        found.facts["force"] = f"none: {recording.why_no_force}"
