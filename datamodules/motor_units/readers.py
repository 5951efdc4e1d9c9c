"""Recognise a file or folder of motor units, force or EMG from its content, and read it.

- OTBioLab+ `.mat`: spike marks are moved back to their sources' peaks. Tested on a real file.
- DEMUSE `.mat`, v5 or v7.3: samples count from 1, and discarded channels are left out. Tested on
  three real files without EMG, and on made-up ones with it.
- openhdemg's JSON, folder (0.2) and custom CSV: samples count from 0. Tested on made-up files.
- MUedit `.mat`, v7.3: samples count from 1, and edited spikes take precedence. The force is
  `signal.path`, unless that is the EMG's amplitude. Tested on a made-up file.
- MUedit 2 `.npz`: samples count from 0, and there is no force. Tested on a made-up file.
- An amplifier's own file: EMG comes in µV, and a channel named force, load or torque is the force.
- Hyser's WFDB records need the extra `hyser`. Tested on made-up records and one real header.

Time counts from a recording's first sample. Unless trials are marked for it, validation uses blocks
of 0.25 s that are spread through the training part.
"""

import dataclasses
import gzip
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.files import decode_text
from datamodules.arrays import RAGGED, read_arrays, read_npy
from datamodules.channels import order_for_model
from datamodules.folders import entries
from datamodules.formats import RECORDERS, TABLES, format_of, read_capture
from datamodules.formats.edf import bids_recording
from datamodules.motor_units import hyser, labs, own, recorders, table_form
from datamodules.motor_units.conditioning import mended
from datamodules.motor_units.decomposition import DecompositionSettings, decompose_emg
from datamodules.motor_units.filters import Filters
from datamodules.motor_units.recording import (
    EMG,
    Contraction,
    Recording,
    digest_of,
    flatten,
    numbered,
)
from datamodules.rates import agreed_rate, common_rate, resampled
from datamodules.splits import joined_splits
from datamodules.tables import normalise_name, read_table
from datamodules.trials import Trials

log = logging.getLogger(__name__)

FILTERS_FILE = "filters.npz"
_OTB_NAMES = {"data", "description", "samplingfrequency"}
_MUEDIT2_NAMES = {"discharge_times", "fsamp"}


class Opened(NamedTuple):
    """A source that is read and checked, and whose EMG is not yet decomposed."""

    content: Recording | hyser.Session
    is_to_be_decomposed: bool
    settings: DecompositionSettings
    path: Path | None = None

    def units(self, trained: Mapping[str, Any] | None = None) -> Recording:
        """Return the recording with its units: a model's, if its `trained` data has filters."""
        content, settings, filters = self.content, self.settings, Filters.kept_by(trained or {})
        with concerning(self.path) if self.path else nullcontext():
            digest = self._emg_digest() if filters or self.is_to_be_decomposed else ""
            if trained and filters and digest == trained["decomposition"]["emg"]:
                # Tracking sets its own thresholds, and would not give the very same spikes.
                settings = DecompositionSettings.parse(trained["decomposition"]["settings"])
                filters = {}
            if isinstance(content, hyser.Session):
                content = hyser.session_units(content, settings, filters)
            elif content.emg and digest:
                content = _decomposed(content, content.emg, settings, filters)
            if not any(len(trial.spike_times_s) for trial in content.trials):
                raise InputError("there are no motor units, or none of them fires")
        return dataclasses.replace(content, emg=None, emg_digest=digest)

    def _emg_digest(self) -> str:
        if isinstance(self.content, hyser.Session):
            return digest_of(hyser.read_record(own[0]).values for own in self.content.headers)
        return digest_of([self.content.emg.samples]) if self.content.emg else ""


def open_units(
    path: Path | Mapping[str, Any],
    rate_hz: float | None = None,
    force_path: Path | None = None,
    decompose: bool = False,
    settings: DecompositionSettings | None = None,
) -> Opened:
    """EMG is to be decomposed if it comes without units, or if `decompose` is set."""
    settings, file = settings or DecompositionSettings(), path if isinstance(path, Path) else None
    with concerning(file) if file else nullcontext():
        if file and hyser.is_session(file):
            return Opened(hyser.checked_session(file), True, settings, file)
        recording = read_file(path, rate_hz, force_path)
        if decompose and not recording.emg:
            raise InputError("this file holds no EMG to decompose")
    return Opened(
        recording, bool(recording.emg and (decompose or not recording.unit_ids)), settings, file
    )


def read_units(path: Path | Mapping[str, Any], *options: Any, **named: Any) -> Recording:
    """A recording with motor units. The arguments are those of `open_units`."""
    return open_units(path, *options, **named).units()


def read_spikes(
    path: Path,
    rate_hz: float | None = None,
    channels: int | None = None,
    trained: Mapping[str, Any] | None = None,
) -> Trials:
    return open_units(path, rate_hz).units(trained).as_trials()


def read_emg(path: str | Path, rate_hz: float | None = None) -> EMG:
    """A file's EMG, as (samples, rate_hz, grids, rejected): the arguments of `decompose`."""
    return read_named_emg(Path(path), rate_hz)[0]


def read_named_emg(path: Path, rate_hz: float | None) -> tuple[EMG, list[str] | None]:
    """With the names of its channels, if the file gives them."""
    with concerning(path):
        if hyser.is_session(path):
            raise InputError(
                "this is a whole Hyser session. Name one of its records, or let `somatozoo train` "
                "or `somatozoo convert` decompose them all"
            )
        recording = read_file(path, rate_hz)
        if (emg := recording.emg) is None:
            raise InputError("this file holds no EMG")
        agreed_rate(emg.rate_hz, rate_hz)
        emg = emg._replace(samples=mended(emg.samples, emg.rate_hz, path))
    return emg, recording.emg_names


def _decomposed(
    recording: Recording, emg: EMG, settings: DecompositionSettings, filters: Mapping[str, Filters]
) -> Recording:
    if len(recording.trials) > 1:
        raise InputError("EMG must be a single trial")
    if filters:
        log.info("finding the model's motor units with the filters of its training")
        known = {"channel_names": next(iter(filters.values())).channel_names}
        order = order_for_model(recording.emg_names, known) if known["channel_names"] else None
        found = [
            f.apply(emg.samples[:, order or slice(None)], emg.rate_hz) for f in filters.values()
        ]
    else:
        log.info("decomposing %d channels of EMG", emg.samples.shape[1])
        found = [decompose_emg(emg, settings, recording.emg_names)]
        filters = {FILTERS_FILE: found[0].filters}
    trains_s = [train_s for each in found for train_s in each.trains_s]
    names = [each.name for each in filters.values()]
    return Recording(
        [
            Contraction(
                *flatten(trains_s), recording.trials[0].force, len(emg.samples) / emg.rate_hz
            )
        ],
        numbered(len(trains_s)),
        recording.force_rate_hz,
        recording.fingers,
        unit_set=names[0] if FILTERS_FILE in filters else digest_of(names),
        why_no_force=recording.why_no_force,
        filters=dict(filters),
    )


def read_file(
    path: Path | Mapping[str, Any], rate_hz: float | None = None, force_path: Path | None = None
) -> Recording:
    """Whatever the file holds of units, force and EMG. `force_path` replaces its force."""
    if not isinstance(path, Path):
        return own.from_arrays(path, rate_hz)
    with concerning(path):
        content = _content(path, rate_hz)
    if force_path:
        with concerning(force_path):
            content = _with_force(content, _content(force_path, rate_hz, only_force=True))
    if isinstance(content, Recording):
        return content
    with concerning(path):
        return own.from_arrays(_from_first_sample(content), rate_hz)


def _content(
    path: Path, rate_hz: float | None, only_force: bool = False
) -> Recording | dict[str, Any]:
    """A lab's format as a recording; anything else as named arrays, which may be incomplete."""
    if not path.is_dir() and (header := hyser.header_of(path)):
        return hyser.read_record_as_arrays(header, only_force)
    kind = format_of(path)
    if kind == "folder":
        return _folder(path, rate_hz)
    if kind == "npy":
        return {"force" if only_force else "emg": read_npy(path)}
    if kind in RECORDERS:
        return recorders.read_recorded(path, only_force)
    if kind == "text" and is_json(path):
        if path.name == "manifest.json":
            return _at_rate(labs.read_openhdemg_folder(path.parent), rate_hz)
        return _at_rate(labs.read_openhdemg(path), rate_hz)
    if kind in TABLES:
        return table_form.read_as_arrays(path, only_force, rate_hz)
    arrays = read_arrays(path, (*own.NAMES, *RAGGED))
    if arrays.keys() >= _MUEDIT2_NAMES:
        return _at_rate(labs.from_muedit2(arrays), rate_hz)
    if arrays.keys() >= _OTB_NAMES:
        return _at_rate(labs.from_otb(arrays), rate_hz)
    if _is_demuse(arrays):
        return _at_rate(labs.from_demuse(arrays, h5py.is_hdf5(path)), rate_hz)
    if _is_muedit(arrays):
        return _at_rate(labs.from_muedit(arrays, h5py.is_hdf5(path)), rate_hz)
    if not arrays.keys() & {"spike_times_s", "spike_units", "emg", *own.FORCE_NAMES}:
        raise InputError(
            "this is not a file of OTBioLab+, DEMUSE or MUedit, and it has no 'spike_times_s' or "
            f"'emg'. It has: {', '.join(list(arrays)[:12]) or 'nothing'}"
        )
    return arrays


def _at_rate(recording: Recording, rate_hz: float | None) -> Recording:
    agreed_rate(recording.force_rate_hz, rate_hz)
    return recording


def is_json(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"\x1f\x8b"):
        with parsing("gzip file"), gzip.open(path) as packed:
            start = packed.read(64)
    return bool(re.match(r'\s*{\s*"', decode_text(start)))


def _is_demuse(arrays: Mapping[str, Any]) -> bool:
    return "mupulses" in arrays or {"sig", "fsamp"} <= arrays.keys()


def _is_muedit(arrays: Mapping[str, Any]) -> bool:
    return isinstance(arrays.get("signal"), dict) and "fsamp" in arrays["signal"]


def _data_files(folder: Path) -> list[Path]:
    return [file for file in entries(folder) if file.is_file()]


def _folder(folder: Path, rate_hz: float | None) -> Recording | dict[str, Any]:
    """One recording, a file for each array, or a list of spikes beside a table of force."""
    files = _data_files(folder)
    if (folder / "manifest.json").is_file():
        files = [folder / "manifest.json"]
    elif recording := bids_recording(folder):
        files = [recording]
    if "spike_units" in (normalise_name(file.stem) for file in files):
        return read_arrays(folder, own.NAMES)
    if len(files) == 1:
        with concerning(files[0]):
            return _content(files[0], rate_hz)
    if len(files) == 2 and len(lists := [file for file in files if _lists_spikes(file)]) == 1:
        (other,) = set(files) - set(lists)
        with concerning(lists[0]):
            spikes = _content(lists[0], rate_hz)
        with concerning(other):
            return _with_force(spikes, _content(other, rate_hz, only_force=True))
    raise InputError(
        f"this folder holds {len(files)} files, and is neither one recording nor a Hyser session. "
        "Name one file, or join trials of the same units with `somatozoo convert`"
    )


def _with_force(
    content: Recording | dict[str, Any], other: Recording | dict[str, Any]
) -> dict[str, Any]:
    arrays = dict(content) if isinstance(content, dict) else own.as_arrays(content)
    if isinstance(content, Recording) and content.emg:
        arrays |= {"emg": content.emg, "channel_names": content.emg_names}
    source = other if isinstance(other, dict) else own.as_arrays(other)
    if not source.keys() & set(own.FORCE_NAMES):
        raise InputError("this file holds no force")
    if "rate_hz" in arrays:  # it stays the rate of the EMG or the counts
        arrays["emg_rate_hz"] = arrays.pop("rate_hz")
    source = {"force_rate_hz": source.get("rate_hz")} | source
    replaced = (*own.FORCE_NAMES, "force_rate_hz", "fingers", "lengths", table_form.START_S)
    kept = {name: values for name, values in arrays.items() if name not in replaced}
    return kept | {name: source[name] for name in replaced if source.get(name) is not None}


def _from_first_sample(arrays: dict[str, Any]) -> dict[str, Any]:
    """Spike times and a force table's times are on one clock, wherever that starts."""
    start_s = arrays.get(table_form.START_S)
    if not start_s or "spike_times_s" not in arrays:
        return arrays
    times_s = np.ravel(arrays["spike_times_s"]) - start_s
    early = times_s < 0
    log.warning(
        "the force starts at %g s, and the spikes are taken to be on the same clock. Times now "
        "count from there, and %d earlier spikes are left out.",
        *(start_s, early.sum()),
    )
    per_spike = ("spike_units", "spike_trials", "unit_groups", "unit_fingers")
    aligned = {
        n: np.ravel(arrays[n]) for n in per_spike if np.size(arrays.get(n, ())) == len(early)
    }
    return arrays | {n: each[~early] for n, each in (aligned | {"spike_times_s": times_s}).items()}


def _lists_spikes(path: Path) -> bool:
    try:
        return format_of(path) in TABLES and table_form.lists_spikes(read_table(path))
    except InputError:
        return False


def holds_motor_units(path: Path) -> bool:
    """By the names in it; whether it is sound is for the reader to say."""
    try:
        kind = format_of(path)
        if kind == "folder":
            files = _data_files(path)
            return (
                hyser.is_session(path)
                or (path / "manifest.json").is_file()
                or ((path / "dataset_description.json").is_file() and any(path.rglob("*_emg.*")))
                or "spike_units" in (normalise_name(file.stem) for file in files)
                or (len(files) <= 2 and any(map(holds_motor_units, files)))
            )
        if kind in RECORDERS:
            channels = [each for block in read_capture(path).blocks for each in block.channels]
            in_microvolts = any(recorders.microvolts(each.unit) == 1 for each in channels)
            return in_microvolts or any(c.kind == "emg" or "EMG" in c.name for c in channels)
        if kind in TABLES:
            return (kind == "text" and is_json(path)) or table_form.holds_units(read_table(path))
        arrays = read_arrays(path, ())
    except InputError:
        return False
    named = (
        arrays.keys() >= _OTB_NAMES
        or arrays.keys() >= _MUEDIT2_NAMES
        or bool(arrays.keys() & {"spike_times_s", "emg"})
    )
    return named or _is_demuse(arrays) or _is_muedit(arrays)


def join(parts: Sequence[Recording], names: Sequence[str]) -> Recording:
    """The trials of several recordings of the same units."""
    first = parts[0]
    # A list of spikes leaves out the units that are silent in it.
    widest = max(parts, key=lambda part: len(part.unit_ids))
    # Force has to stay in step with the spikes, so even a clock that is slightly off counts.
    samples = [max(len(t.force) if t.force is not None else 1 for t in p.trials) for p in parts]
    rate_hz, factors = common_rate([p.force_rate_hz for p in parts], samples, names, tolerance=0)
    trials = []
    for name, part, factor in zip(names, parts, factors, strict=True):
        with concerning(name):
            same = part.unit_ids == widest.unit_ids or (
                not part.lists_all_units and set(part.unit_ids) <= set(widest.unit_ids)
            )
            if not same or part.unit_set != first.unit_set:
                raise InputError("the files hold different motor units; a store holds one set")
            if sorted(part.fingers) != sorted(widest.fingers):
                raise InputError("its force is of other fingers than in the other files")
            if part.has_force and rate_hz and not part.force_rate_hz:
                raise InputError("the force's rate is missing; give it with --rate-hz")
        columns = np.array([widest.unit_ids.index(unit) for unit in part.unit_ids], int)
        fingers = [part.fingers.index(finger) for finger in widest.fingers]
        for trial in part.trials:
            force = None if trial.force is None else resampled(trial.force[:, fingers], factor)
            trials.append(trial._replace(spike_units=columns[trial.spike_units], force=force))
    return dataclasses.replace(
        widest,
        trials=trials,
        force_rate_hz=rate_hz,
        split=joined_splits([part.split for part in parts], [len(part.trials) for part in parts]),
        simulated=any(part.simulated for part in parts),
    )
