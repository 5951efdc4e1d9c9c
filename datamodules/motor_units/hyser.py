"""The one-finger tasks of the Hyser data set (Jiang et al. 2021), from its WFDB records.

Hyser stores flexion as negative. Here flexion is positive, as in the paper's figures.

The set is doi:10.1109/TNSRE.2021.3082551, under ODC-By 1.0. `somatozoo download hyser` takes one
session's tasks and MVC records, about 400 MB, and checks them against PhysioNet's `SHA256SUMS.txt`.
**PhysioNet was not tried, and no real Hyser samples have been through this code.**

- Each direction is divided by its own MVC, the mean of the 200 largest magnitudes in its record.
  The force is low-passed at 10 Hz.
- Grids go by channel name: `FD` and `FP` to the flexors, `ED` and `EP` to the extensors. The paper
  sends "grids 1 and 2" to the flexors, but in the files the first two lie over the extensors.
  Channel numbers in messages follow the sorted names.
- Each task of each finger is a trial. A finger's units are found in its trial 1, and tracked in
  trials 2 and 3, which are the test. They are cached under `somatozoo/motor_units` in your cache
  folder.
"""

import logging
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from _somatozoo import limits
from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.extras import require_extra
from _somatozoo.names import FINGERS
from datamodules.motor_units import own
from datamodules.motor_units.decomposition import DecompositionSettings, decompose_emg
from datamodules.motor_units.filters import Decomposition, Filters
from datamodules.motor_units.recording import (
    EMG,
    EXTENSOR,
    FLEXOR,
    Contraction,
    Recording,
    digest_of,
    flatten,
    numbered,
)
from datamodules.splits import TEST, TRAIN
from datamodules.store import read_store, write_store

log = logging.getLogger(__name__)

GRID_GROUPS = {"ED": EXTENSOR, "EP": EXTENSOR, "FD": FLEXOR, "FP": FLEXOR}
SIMULATED = "simulated by somatozoo"  # a comment in the header
_FORCE_RECORD = re.compile(r"1dof_force_finger([1-5])_sample(\d+)")
_DECOMPOSING_MODULES = ("conditioning", "separation", "decomposition", "hyser")
_BYTES_PER_SAMPLE = {"8": 1, "80": 1, "212": 1.5, "16": 2, "61": 2, "160": 2, "24": 3, "32": 4}
_MVC_SAMPLES = 200
_FORCE_CUTOFF_HZ = 10.0
_HEADER_LINE = re.compile(rb"\s*(#.*\n\s*)*[-\w]+ \d+ [\d.]+\S* \d+.*\n\s*(#.*\n\s*)*\S+\.dat \d")


class Record(NamedTuple):
    values: np.ndarray  # [time, signal], in physical units
    rate_hz: float
    names: list[str]
    simulated: bool


def import_wfdb() -> Any:
    require_extra("hyser")
    import wfdb

    return wfdb


def header_of(path: Path) -> Path | None:
    """The WFDB header that this file is, or belongs to."""
    header = path.with_suffix(".hea") if path.suffix == ".dat" else path
    if not header.is_file():
        return None
    with header.open("rb") as file:
        return header if _HEADER_LINE.match(file.read(500)) else None


def _samples_file(header: Path) -> Path:
    """The record's samples, which must all be there."""
    wfdb = import_wfdb()
    if not header.is_file():
        raise InputError(f"{header.name} is missing")
    with concerning(header.name), parsing("WFDB header"):
        stated = wfdb.rdheader(str(header.resolve().with_suffix("")))
        file = header.with_name(stated.file_name[0])
        kind, offset = stated.fmt[0], stated.byte_offset[0] or 0
        own = [
            n
            for n, name in zip(stated.samps_per_frame, stated.file_name, strict=True)
            if name == file.name
        ]
        needed = offset + math.ceil(
            _BYTES_PER_SAMPLE.get(kind, 0) * sum(own) * (stated.sig_len or 0)
        )
        limits.check_size(4 * sum(stated.samps_per_frame) * (stated.sig_len or 0), limits.ARRAYS)
    if not file.is_file():
        raise InputError(f"{file.name} is missing")
    if file.stat().st_size < needed:
        raise InputError(
            f"{file.name} is cut off: it has {file.stat().st_size} bytes, and its header "
            f"needs {needed}"
        )
    return file


def read_record(header: Path) -> Record:
    with concerning(_samples_file(header).name), parsing("WFDB record"):
        record = import_wfdb().rdrecord(str(header.resolve().with_suffix("")), return_res=32)
    names = [str(name) for name in record.sig_name]
    return Record(record.p_signal, float(record.fs), names, SIMULATED in record.comments)


def as_emg(record: Record) -> EMG:
    """Channels go by their names (FD-8-8), never by their place in the file."""
    order = np.argsort(record.names, kind="stable")
    if not all(re.fullmatch(r"\w+-\d+-\d+", name) for name in record.names):
        return EMG(record.values, record.rate_hz)
    grids = [record.names[channel].split("-")[0] for channel in order]
    return EMG(record.values[:, order], record.rate_hz, grids)


def read_record_as_arrays(header: Path, is_force: bool) -> dict[str, Any]:
    """A single record. Force keeps the file's unit; Hyser's has its sign turned."""
    record = read_record(header)
    if set(record.names) <= set(FINGERS):
        return {"force": -record.values, "rate_hz": record.rate_hz, "fingers": record.names}
    if is_force:
        return {"force": record.values, "rate_hz": record.rate_hz}
    return {
        "emg": (emg := as_emg(record)),
        "channel_names": sorted(record.names) if emg.grids else None,
    }


def _sessions(path: Path) -> list[Path]:
    patterns = ("", "*/", "1dof_dataset/*/") if path.is_dir() else ()
    headers = [file for each in patterns for file in path.glob(f"{each}1dof_force_finger*.hea")]
    return sorted({header.parent for header in headers})


def is_session(path: Path) -> bool:
    return bool(_sessions(path))


def _finger_force(header: Path, finger: int) -> Record:
    record = read_record(header)
    if FINGERS[finger] not in record.names:
        raise InputError(f"{header.name} has no signal named '{FINGERS[finger]}'")
    return record._replace(values=record.values[:, record.names.index(FINGERS[finger])])


def _mvc(folder: Path, finger: int, direction: str) -> float:
    """As in the data set's own toolbox: the mean of the 200 largest magnitudes."""
    header = folder / f"mvc_force_finger{finger + 1}_{direction}.hea"
    mvc = float(np.sort(np.abs(_finger_force(header, finger).values))[-_MVC_SAMPLES:].mean())
    if not mvc > 0:
        raise InputError(f"{header.name} shows no force")
    return mvc


def read_force(session: Path, task: int, trial: int, finger: int | None = None) -> Record:
    """The force in one finger's task, of that finger or another, with flexion positive.

    It is in %MVC, or in volts if there are no MVC records.
    """
    finger = task if finger is None else finger
    record = _finger_force(session / f"1dof_force_finger{task + 1}_sample{trial}.hea", finger)
    force = -record.values.astype(float)
    if folder := _mvc_folder(session):
        flexion, extension = (_mvc(folder, finger, way) for way in ("flexion", "extension"))
        force *= 100 / np.where(force > 0, flexion, extension)
    low_pass = signal.butter(8, _FORCE_CUTOFF_HZ, fs=record.rate_hz, output="sos")
    return record._replace(values=signal.sosfiltfilt(low_pass, force))


def _mvc_folder(session: Path) -> Path | None:
    session = session.resolve()
    folders = session, session.parent.parent / "mvc_dataset" / session.name
    return next((folder for folder in folders if any(folder.glob("mvc_force_finger*.hea"))), None)


def _emg_header(session: Path, finger: int, trial: int) -> Path:
    raw, clean = (
        session / f"1dof_{kind}_finger{finger + 1}_sample{trial}.hea"
        for kind in ("raw", "preprocess")
    )
    return clean if clean.exists() and not raw.exists() else raw


class Session(NamedTuple):
    """One subject's day."""

    folder: Path
    fingers: list[int]
    trials: list[int]
    forces: list[list[Record]]  # [trial][finger]
    headers: list[list[Path]]  # of the EMG, [finger][trial]


def checked_session(path: Path) -> Session:
    """Everything is checked here, before the slow part begins."""
    session, *others = _sessions(path)
    if others:
        raise InputError(
            f"this folder holds {1 + len(others)} sessions; name one, such as {session}"
        )
    stems = (_FORCE_RECORD.fullmatch(file.stem) for file in session.glob("*.hea"))
    tasks = [(int(match[1]) - 1, int(match[2])) for match in stems if match]
    fingers, trials = sorted({task[0] for task in tasks}), sorted({task[1] for task in tasks})
    forces = [[read_force(session, finger, trial) for finger in fingers] for trial in trials]
    headers = [[_emg_header(session, finger, trial) for trial in trials] for finger in fingers]
    for header in (header for task in headers for header in task):
        _samples_file(header)
    if not _mvc_folder(session):
        log.warning("%s has no MVC records beside it, so its force stays in volts", session)
    return Session(session, fingers, trials, forces, headers)


def session_units(
    session: Session, settings: DecompositionSettings, known: Mapping[str, Filters]
) -> Recording:
    """Trial k holds the k-th repeat of every finger's task, side by side.

    As in the paper, each task's units are found in its first trial and tracked in the others.
    A model's `known` filters track its units in all of them.
    """
    _, fingers, trials, forces, headers = session
    files = [f"filters_{FINGERS[finger]}.npz" for finger in fingers]
    if known and sorted(known) != sorted(files):
        raise InputError("the model's filters are not those of this session's fingers")
    found = [
        _tracked(task, FINGERS[finger], known[file])
        if known
        else _cached(task, FINGERS[finger], settings)
        for finger, task, file in zip(fingers, headers, files, strict=True)
    ]
    contractions = []
    for number, records in enumerate(forces):
        samples = min(len(record.values) for record in records)
        force = np.stack([record.values[:samples] for record in records], 1)
        trains_s = [
            task.trials[number].spike_times_s[task.trials[number].spike_units == unit]
            for task in found
            for unit in range(len(task.unit_ids))
        ]
        contractions.append(Contraction(*flatten(trains_s), force, samples / records[0].rate_hz))
    owners = [finger for task in found for finger in task.unit_fingers]
    return Recording(
        contractions,
        numbered(len(owners)),
        forces[0][0].rate_hz,
        [FINGERS[finger] for finger in fingers],
        unit_groups=[group for task in found for group in task.unit_groups],
        unit_fingers=owners,
        unit_set=digest_of(task.unit_set for task in found),
        split=np.array([TRAIN] + [TEST] * (len(trials) - 1)) if len(trials) > 1 else None,
        simulated=forces[0][0].simulated,
        filters={file: task.filters[""] for file, task in zip(files, found, strict=True)},
    )


def _cached(headers: Sequence[Path], finger: str, settings: DecompositionSettings) -> Recording:
    """One finger's units in each of its trials. It takes a while, so the result is cached."""
    import pooch

    # The key covers the code too, so that a better decomposition is not hidden by an old result.
    code = [Path(__file__).with_name(f"{name}.py") for name in _DECOMPOSING_MODULES]
    files = [*code, *headers, *map(_samples_file, headers)]
    key = digest_of([finger, settings.model_dump(), *(pooch.file_hash(str(f)) for f in files)])
    cached = Path(pooch.os_cache("somatozoo")) / "motor_units" / f"{key}.h5"
    with suppress(InputError, OSError):
        filters = Filters.load(cached.with_suffix(".npz"))
        return replace(own.from_arrays(read_store(cached), None), filters={"": filters})

    first = as_emg(read_record(headers[0]))
    if not first.grids or not set(first.grids) <= GRID_GROUPS.keys():
        raise InputError(f"{headers[0].name}: the channels must be named as Hyser's, like FD-8-8")
    found = decompose_emg(first, settings)
    if not found.filters.units:
        raise InputError(f"{headers[0].name}: no motor units were found")
    log.info("%s: %d motor units", finger, len(found.filters.units))
    recording = _tracked(headers[1:], finger, found.filters, [found])
    with suppress(OSError):
        write_store(cached, "force", own.as_arrays(recording))
        found.filters.save(cached.with_suffix(".npz"))
    return recording


def _tracked(
    headers: Sequence[Path], finger: str, filters: Filters, before: Sequence[Decomposition] = ()
) -> Recording:
    results = list(before)
    for header in headers:
        with concerning(header.name):
            results.append(filters.apply(*as_emg(read_record(header))[:2]))
    return Recording(
        [Contraction(*result.spikes()) for result in results],
        numbered(len(filters.units)),
        unit_groups=[GRID_GROUPS[unit.grid] for unit in filters.units],
        unit_fingers=[finger] * len(filters.units),
        unit_set=filters.name,
        filters={"": filters},
    )
