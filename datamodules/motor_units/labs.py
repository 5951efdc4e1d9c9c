"""The files of decomposition programs: OTBioLab+, DEMUSE, MUedit and openhdemg."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import InputError, parsing
from _somatozoo.limits import ARRAYS, parse_json, read_bytes, read_text
from datamodules.motor_units.recording import EMG, Contraction, Recording, flatten, numbered
from datamodules.rates import agreed_rate
from datamodules.values import numeric, scalar

_LONGEST_OTB_DELAY = 32  # samples; the extension factor is 8 unless the user changed it


def _rate_hz(name: str, value: Any) -> float:
    return agreed_rate(scalar(name, value), None) or 0.0


def _recording(
    trains: Sequence[Any], first: int, rate_hz: float, force: Any, emg: EMG | None
) -> Recording:
    """`trains` holds each unit's sample indices, which count from `first`."""
    trains = [numeric("spike samples", [] if t is None else t).ravel() for t in trains]
    samples, units = flatten(trains)
    if (samples < first).any():
        raise InputError(
            f"unit {units[samples.argmin()]} has a spike at sample {samples.min():g}, "
            f"but this format counts samples from {first}"
        )
    if (samples != samples.round()).any():
        raise InputError("this format holds spikes as sample numbers, but these are not whole")
    force = numeric("force", [] if force is None else force)
    if force.size > 1:
        force = force.reshape(len(force), -1)
        force = force.T if force.shape[1] > len(force) else force
    else:
        force = None
    length = len(force) if force is not None else len(emg.samples) if emg else 0
    trial = Contraction((samples - first) / rate_hz, units, force, length / rate_hz or None)
    return Recording([trial], numbered(len(trains)), rate_hz, emg=emg)


def _cells(value: Any) -> list[Any]:
    """A MATLAB cell array's items. One with a single item is read as that item."""
    is_cell = isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object)
    return list(value) if is_cell else [value]


def _vectors(value: Any) -> list[np.ndarray]:
    """The numeric arrays in nested cells, in order."""
    cells = _cells(value)
    if len(cells) == 1 and cells[0] is value:
        return [np.atleast_1d(numeric("a cell", [] if value is None else value))]
    return [vector for cell in cells for vector in _vectors(cell)]


def from_otb(arrays: Mapping[str, Any]) -> Recording:
    labels = [str(label) for label in _cells(arrays["description"])]
    data = np.asarray(arrays["data"])
    data = data[:, None] if data.ndim == 1 and len(labels) == 1 else data  # MATLAB drops the axis
    if data.dtype.kind not in "fiu" or data.shape[1:] != (len(labels),):
        raise InputError(f"'Data' must be [time, {len(labels)}], a column for each description")
    rate_hz = _rate_hz("SamplingFrequency", arrays["samplingfrequency"])

    def columns(part: str) -> list[int]:
        return [column for column, label in enumerate(labels) if part in label]

    marks, sources = columns("Decomposition of"), columns("Source for decomposition")
    forces = columns("acquired data") or columns("performed path")
    trains = [np.flatnonzero(data[:, column] > 0.5) for column in marks]
    if len(sources) == len(marks):
        trains = [_at_peaks(t, data[:, column]) for t, column in zip(trains, sources, strict=True)]

    others = {*marks, *sources, *forces, *columns("performed path"), *columns("requested path")}
    channels = [column for column in range(len(labels)) if column not in others]
    # Auxiliary inputs have other units than the electrodes.
    channels = [c for c in channels if re.search(r"\[\s*[uµμm]V\s*\]", labels[c])] or channels
    grids = [re.sub(r"\s*\(\d+\)\s*(\[.*\])?\s*$", "", labels[column]) for column in channels]
    emg = EMG(data[:, channels], rate_hz, grids) if channels else None
    recording = _recording(trains, 0, rate_hz, data[:, forces], emg)
    recording.sources = data[:, sources] if len(sources) == len(marks) else None
    return recording


def _at_peaks(marks: np.ndarray, source: np.ndarray) -> np.ndarray:
    """OTBioLab+ marks a spike later than its source's peak, by a delay that it does not store."""
    delays = np.arange(_LONGEST_OTB_DELAY + 1)
    heights = source[np.maximum(marks[:, None] - delays, 0)].sum(0)
    return np.maximum(marks - heights.argmax(), 0)


def from_demuse(arrays: Mapping[str, Any], is_hdf5: bool) -> Recording:
    """A v7.3 file's cells are read column by column, and an older file's row by row."""
    if "fsamp" not in arrays:
        raise InputError("this DEMUSE file lacks its sampling rate, 'fsamp'")
    rate_hz, emg = _rate_hz("fsamp", arrays["fsamp"]), None
    cells = _vectors(arrays.get("sig"))
    present = [index for index, cell in enumerate(cells) if cell.size > 1]
    if present and len({cells[index].shape for index in present}) == 1:
        discarded = np.ravel(arrays.get("discardchannelsvec", ()), "F" if is_hdf5 else "C")
        rejected = np.flatnonzero(discarded[present]) if len(discarded) == len(cells) else ()
        samples = np.stack([cells[index] for index in present], 1, dtype=np.float32)
        emg = EMG(samples, rate_hz, rejected=list(rejected)) if samples.ndim == 2 else None
    trains = _vectors(arrays.get("mupulses", []))
    trains = trains if any(train.any() for train in trains) else []
    return _recording(trains, 1, rate_hz, arrays.get("ref_signal"), emg)


def from_muedit(arrays: Mapping[str, Any], is_hdf5: bool) -> Recording:
    """Edited spikes take precedence. Units are numbered grid by grid."""
    signal, edition = arrays["signal"], arrays.get("edition", {})
    rate_hz = _rate_hz("signal.fsamp", signal["fsamp"])
    grids = int(scalar("signal.ngrid", signal.get("ngrid", 1)))
    trains = _vectors(edition.get("Dischargetimes", signal.get("Dischargetimes")))
    if is_hdf5:
        trains = [train for grid in range(grids) for train in trains[grid::grids]]
    emg = None
    if np.ndim(signal.get("data")) == 2:
        masks = _vectors(signal.get("EMGmask"))
        sizes = [mask.size for mask in masks]
        if len(masks) != grids or not 0 < sum(sizes) <= len(signal["data"]):
            masks, sizes = [np.zeros(0)], [len(signal["data"]) // grids] * grids
        names = [f"grid {grid + 1}" for grid, size in enumerate(sizes) for _ in range(size)]
        rejected = np.flatnonzero(np.concatenate([mask.ravel() for mask in masks])).tolist()
        emg = EMG(np.asarray(signal["data"][: len(names)], np.float32).T, rate_hz, names, rejected)
    # Grids with fewer units than others are padded with empty cells.
    trains, force = [t for t in trains if t.any()], signal.get("path")
    if not (emg and _is_amplitude(force, np.asarray(signal["data"]), rate_hz)):
        return _recording(trains, 1, rate_hz, force, emg)
    recording = _recording(trains, 1, rate_hz, None, emg)
    recording.why_no_force = "signal.path is the EMG amplitude that MUedit computes, and no force"
    return recording


def _is_amplitude(path: Any, channels: np.ndarray, rate_hz: float) -> bool:
    """Without a force, MUedit stores the rectified EMG's mean over 1 s and half the channels."""
    from scipy.ndimage import uniform_filter1d

    edge = round(rate_hz / 2)
    if np.size(path) != channels.shape[1] or np.size(path) < 3 * edge:
        return False
    stored = numeric("signal.path", path).ravel()[edge:-edge]
    for some in (channels[: max(len(channels) // 2, 1)], channels):
        amplitude = uniform_filter1d(np.abs(some).mean(0), 2 * edge)[edge:-edge]
        # A force follows the amplitude too, but never this closely and in its very unit.
        if np.abs(stored - amplitude).mean() < 0.03 * amplitude.mean():
            return True
    return False


def from_muedit2(arrays: Mapping[str, Any]) -> Recording:
    """The .npz of MUedit 2, which counts samples from 0 and holds no force."""
    rate_hz, emg = _rate_hz("fsamp", arrays["fsamp"]), None
    if np.ndim(data := arrays.get("emg_data", ())) == 2 and np.size(data):
        samples = np.asarray(data, np.float32).T
        masks = [np.ravel(mask).astype(bool) for mask in arrays.get("discard_channels", ())]
        if not 0 < sum(map(len, masks)) <= samples.shape[1]:
            masks = [np.zeros(samples.shape[1], bool)]
        grids = [f"grid {number}" for number, mask in enumerate(masks, 1) for _ in mask]
        rejected = np.flatnonzero(np.concatenate(masks)).tolist()
        emg = EMG(samples[:, : len(grids)], rate_hz, grids, rejected)
    return _recording(list(arrays["discharge_times"]), 0, rate_hz, None, emg)


def read_openhdemg(path: Path) -> Recording:
    with parsing("openhdemg file"):
        fields = parse_json(read_text(path))
        if not isinstance(fields, dict) or "FSAMP" not in fields:
            raise InputError("this JSON was not written by openhdemg: it has no FSAMP")

        def value(key: str, default: Any = None) -> Any:
            found = fields.get(key, default)  # each is a string of JSON in its turn
            return parse_json(found) if isinstance(found, str) else found

        def table(key: str) -> np.ndarray:
            return np.array(value(key, {"data": []})["data"], float)

        rate_hz, samples = _rate_hz("FSAMP", value("FSAMP")), table("RAW_SIGNAL")
        emg = EMG(samples.astype(np.float32), rate_hz) if samples.size else None
        reference = table("REF_SIGNAL")
        force = reference[:, :1] if np.isfinite(reference).any() else None
        recording = _recording(value("MUPULSES", []), 0, rate_hz, force, emg)
        recording.sources = sources if (sources := table("IPTS")).size else None
        return recording


def read_openhdemg_folder(folder: Path) -> Recording:
    """From version 0.2 on, openhdemg writes a manifest and a file of raw numbers for each array."""
    with parsing("openhdemg folder"):
        fields = parse_json(read_text(folder / "manifest.json"))
        if "FSAMP" not in fields:
            raise InputError("this manifest.json was not written by openhdemg: it has no FSAMP")

        def content(key: str) -> bytes:
            file = folder / fields[key]["data_file_path"]
            if not file.resolve().is_relative_to(folder.resolve()):
                raise InputError(f"'{key}' is kept outside this folder, and is not read")
            return read_bytes(file, ARRAYS) if fields[key].get("compression") else file.read_bytes()

        def table(key: str) -> np.ndarray | None:
            if "data_file_path" not in (described := fields.get(key, {})):
                return None
            values = np.frombuffer(content(key), described["endian_dtype"])
            return values.reshape(described["shape"], order=described.get("order", "C"))

        rate_hz, trains = _rate_hz("FSAMP", fields["FSAMP"]["value"]), []
        if "data_file_path" in (pulses := fields.get("MUPULSES", {})):
            raw = content("MUPULSES")
            places = zip(pulses["endian_dtypes"], pulses["lengths"], pulses["offsets"], strict=True)
            trains = [np.frombuffer(raw, *place) for place in places]
        samples, reference = table("RAW_SIGNAL"), table("REF_SIGNAL")
        emg = None if samples is None else EMG(samples.astype(np.float32), rate_hz)
        force = None if reference is None or np.isnan(reference).all() else reference[:, :1]
        recording = _recording(trains, 0, rate_hz, force, emg)
        recording.sources = table("IPTS")
        return recording
