"""From a file or folder of labelled signals to `Trials`. The content tells the format.

A folder may have a folder for each class: `silk/1.csv`, `wool/1.csv` and so on. A file is then a
trial, and a column a channel. Folders `train/`, `val/` and `test/` above the classes mark the
split.
"""

import dataclasses
import re
import unicodedata
from pathlib import Path

import numpy as np

from _somatozoo.errors import InputError, concerning
from _somatozoo.names import LABEL_COLUMNS
from datamodules.arrays import read_arrays, read_npy
from datamodules.folders import data_files, entries
from datamodules.formats import TABLES, format_of
from datamodules.intervals import cut, recording_and_intervals
from datamodules.joining import join
from datamodules.public_sets import PRESSES_SET, is_public_set, read_public_set
from datamodules.splits import read_split
from datamodules.tables import normalise_name, read_table
from datamodules.texture.table_form import is_fabricslide, labels_in, slides_from_table
from datamodules.trial_arrays import GENERAL, LABEL_NAMES, SLIDES, Form, trials_from
from datamodules.trials import Trials

_SPLIT_FOLDERS = {"train", "training", "val", "valid", "validation", "test", "testing"}
_FABRICSLIDE_FILE = re.compile(r"(?P<label>.+)_F\d+_V(?P<speed>-?\d+)mmps_\d+")


def read_slides(
    path: Path,
    rate_hz: float | None = None,
    channels: int | None = None,
    surfaces: str = "fabric",
    form: Form = SLIDES,
) -> Trials:
    """`surfaces` chooses between the two parts of FabricSlide."""
    with concerning(path):
        if not path.is_dir():
            return _read_file(path, rate_hz, channels, form)
        if is_public_set(path):
            return trials_from(read_public_set(path), form, rate_hz, path)
        path = _fabricslide_part(path, surfaces) or path
        files, folders = _contents(path)
        if any(normalise_name(file.stem) in ("signals", "event_times_s") for file in files):
            return trials_from(read_arrays(path, form.names), form, rate_hz, path)
        if not folders and (pair := recording_and_intervals(files)):
            with concerning(pair[0]):
                recording = _read_file(pair[0], rate_hz, channels, form)
            return cut(recording, pair[1], form, labels_in)
        return _read_tree(path, files, folders, rate_hz, channels, form)


def read_general(path: Path, rate_hz: float | None = None, channels: int | None = None) -> Trials:
    return read_slides(path, rate_hz, channels, form=GENERAL)


def holds_general_data(path: Path) -> bool:
    """Whether this has what only the general tasks take: events, targets or labelled snapshots."""
    kind = format_of(path)
    if kind in TABLES:
        return any(name.startswith("target") for name in read_table(path).names or ())
    if is_public_set(path):
        return path.name != PRESSES_SET
    if kind == "folder":
        if pair := recording_and_intervals(data_files(path)):
            return bool(labels_in(read_table(pair[1])))
        return any(normalise_name(f.stem) in ("targets", "event_times_s") for f in data_files(path))
    arrays = {} if kind == "npy" else read_arrays(path, ())
    snapshots = getattr(arrays.get("signals"), "ndim", 0) == 2 and "rate_hz" not in arrays
    labelled_snapshots = snapshots and not arrays.keys().isdisjoint(LABEL_NAMES)
    general = labelled_snapshots or not arrays.keys().isdisjoint(("targets", "event_times_s"))
    return general and "positions_mm" not in arrays


def holds_slides(path: Path) -> bool:
    """Whether this is labelled texture data, or a FabricSlide recording."""
    kind = format_of(path)
    if kind == "folder":
        files, folders = _contents(path)
        stems = {normalise_name(file.stem) for file in files}
        if "signals" in stems:
            return not stems.isdisjoint(LABEL_NAMES)
        inside = [file for folder in folders for file in folder.rglob("*")]
        # Several of the skin's eFlesh sessions are folders of tables too.
        has_classes = len(folders) > 1 and not any(file.name == "states.csv" for file in inside)
        # Beside a file of arrays, folders are more likely its attachments than classes.
        has_classes &= all(format_of(file) in TABLES for file in files)
        return has_classes or any(map(holds_slides, files[:1] or folders[:1]))
    if kind in TABLES:
        table = read_table(path)
        return is_fabricslide(table) or table.find(*LABEL_COLUMNS) is not None
    if kind == "npy":
        return False
    arrays = read_arrays(path, ())
    if "family" in arrays:
        return str(arrays["family"]) in ("texture", "general")
    return "positions_mm" not in arrays and not arrays.keys().isdisjoint(LABEL_NAMES)


def _contents(folder: Path) -> tuple[list[Path], list[Path]]:
    """Its data files, and its folders that hold any."""
    folders = [each for each in entries(folder) if each.is_dir() and not _leads_back(each)]
    return data_files(folder), [each for each in folders if any(_contents(each))]


def _leads_back(folder: Path) -> bool:
    """A link to a folder above it would be walked without end."""
    target = folder.resolve()
    above = folder.parents if folder.is_symlink() else ()
    return any(parent.resolve().is_relative_to(target) for parent in above)


def _fabricslide_part(folder: Path, surfaces: str) -> Path | None:
    for part in (folder / "data" / surfaces, folder / surfaces):
        if any(_FABRICSLIDE_FILE.fullmatch(file.stem) for file in part.glob("*.csv")):
            return part
    return None


def _read_file(file: Path, rate_hz: float | None, channels: int | None, form: Form) -> Trials:
    kind = format_of(file)
    if kind == "npy":
        return trials_from({"signals": read_npy(file)}, form, rate_hz, file)
    if kind not in TABLES:
        return trials_from(
            read_arrays(file, form.names if form is GENERAL else ()), form, rate_hz, file
        )
    slides = slides_from_table(read_table(file), rate_hz, channels, form, file)
    named = _FABRICSLIDE_FILE.fullmatch(file.stem)
    if not named or len(slides) > 1:
        return slides
    facts = {"speed_mm_s": np.array([float(named["speed"])])}
    return dataclasses.replace(slides, labels=slides.labels or [named["label"]], facts=facts)


def _read_tree(
    root: Path,
    files: list[Path],
    folders: list[Path],
    rate_hz: float | None,
    channels: int | None,
    form: Form,
) -> Trials:
    """[split/]class/file, or files alone. Files beside class folders are not trials."""
    while len(folders) == 1 and not files and _contents(folders[0])[1]:
        files, folders = _contents(folders[0])  # as an archive unpacks
    places: list[tuple[Path, str | None, str | None]] = []  # file, label, split
    if folders and {folder.name.lower() for folder in folders} <= _SPLIT_FOLDERS:
        for folder in folders:
            places += [(*each, folder.name) for each in _by_class(*_contents(folder))]
    else:
        places = [(*each, None) for each in _by_class(files, folders)]
    if not places:
        raise InputError("this folder holds no signals")

    parts, names = [], [str(file.relative_to(root)) for file, _, _ in places]
    for (file, label, split), name in zip(places, names, strict=True):
        with concerning(name):
            part = _read_file(file, rate_hz, channels, form)
            if len(places) > 1:
                part.survey()  # so that a NaN is reported with its file
        if label is not None:
            part = dataclasses.replace(part, labels=part.labels or [label] * len(part))
        if split is not None:
            part = dataclasses.replace(part, split=read_split([split] * len(part), len(part)))
        parts.append(part)
    return join(parts, names)


def _by_class(files: list[Path], folders: list[Path]) -> list[tuple[Path, str | None]]:
    def below(folder: Path) -> list[Path]:
        own, deeper = _contents(folder)
        return own + [file for each in deeper for file in below(each)]

    if not folders:
        return [(file, None) for file in files]
    return [
        (file, unicodedata.normalize("NFC", folder.name))
        for folder in folders
        for file in below(folder)
    ]
