"""The files of da Costa et al. 2025, in the layout that their MATLAB scripts imply.

None of their files was at hand, so every shape is checked.

They are from github.com/Neuro-Robotic-Touch-Laboratory/Cuneate-Spiking-Neuronal-Network, which
states no licence. `--data.path` may be:

- that repository, or its `2nd Layer/Data`: the afferent spikes of fold `--data.fold` (0 to 3) of
  `TrainIndexes.mat`, in the order of `OrdemTrain0N.mat`. Validation presses are taken from the
  training ones.
- `IndentationN.mat`, or a folder of them: raw shifts and force at 100 Hz.
- `Spike_Indentation_N.mat`, or a folder of them: afferent spikes, as `Spikes`, or `SA2` and `PC`.

`Centroids_SkinRS.txt`, `FBGPositions3D.txt` and `used_in_report.mat` are looked for in the data's
folder and where the repository keeps them. The last one's units (mV, s, S, F, mol/L) are inferred
too, and a value that they make absurd is refused. The authors' seed weights and trained weights are
not read.
"""

import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from _somatozoo.errors import InputError, concerning
from datamodules.formats import format_of
from datamodules.joining import join
from datamodules.matlab import read_mat
from datamodules.rates import agreed_rate
from datamodules.skin import forearm
from datamodules.skin.readers import read_presses
from datamodules.splits import TEST, TRAIN
from datamodules.store import LazyTrials
from datamodules.tables import read_table
from datamodules.trial_arrays import PRESSES, trials_from
from datamodules.trials import Trials
from datamodules.values import check_finite, numeric

SPIKE_RATE_HZ = 1000.0
CONSTANTS_FILE = "used_in_report.mat"

_KINDS = 6  # afferents for each sensor
_PRESS_FILE = re.compile(r"(?:spike_)?indentation_?(\d+)\.mat", re.IGNORECASE)
_FOLDS_FILE, _SECOND_LAYER = "TrainIndexes.mat", "2nd Layer/Data"
_TRAINING, _OUTPUT = "Spikes Training", "Spikes Output"
_TRAINING_LEAD = 20  # a training file's row 20, from 1, is the second force step
_TEST_ROWS = 8000


class Authors(NamedTuple):
    presses: Trials
    ordered: bool = False  # the training presses stand in the order in which to present them


def is_theirs(path: Path) -> bool:
    if path.is_dir():
        return _folds_folder(path) is not None or bool(_press_files(path))
    try:
        return format_of(path) == "mat" and _holds_a_press(read_mat(path))
    except InputError:
        return False


def read_any_presses(
    path: Path, rate_hz: float | None = None, channels: int | None = None
) -> Trials:
    """Return the authors' presses, or any skin's."""
    return (
        read_authors(path, rate_hz).presses
        if is_theirs(path)
        else read_presses(path, rate_hz, channels)
    )


def find_beside(path: Path, name: str) -> Path | None:
    """A file in the data's own folder, or where the authors' repository keeps it."""
    folder = (path if path.is_dir() else path.parent).resolve()
    places = [folder] + [
        root / inner
        for root in (folder, *folder.parents[:3])
        for inner in (_SECOND_LAYER, "Plot Results/Data")
    ]
    return next((place / name for place in places if (place / name).is_file()), None)


def read_authors(path: Path, rate_hz: float | None = None, fold: int | None = None) -> Authors:
    """One press, a folder of them, or one fold (by default the first) of their repository."""
    with concerning(path):
        folder, split = _folds_folder(path), None
        if folder:
            files, split, ordered = _fold(folder, fold or 0)
        else:
            files, ordered = _press_files(path) if path.is_dir() else [path], False
        parts = [_read_press(file, rate_hz) for file in files]
        presses = join(parts, [str(file) for file in files])
        sensors_mm = _points_mm(find_beside(path, "FBGPositions3D.txt"))
        sensors_mm = forearm.SENSORS_MM if sensors_mm is None else sensors_mm
        expected = len(sensors_mm) * (_KINDS if presses.rate_hz == SPIKE_RATE_HZ else 1)
        if presses.channels != expected:
            raise InputError(
                f"there are {presses.channels} columns, where {len(sensors_mm)} sensors "
                f"make {expected}"
            )
        labels = {"positions_mm": _targets_mm(path, files), "split": split}
    return Authors(dataclasses.replace(presses, sensor_positions_mm=sensors_mm, **labels), ordered)  # type: ignore[arg-type]


def has_folds(path: Path) -> bool:
    return _folds_folder(path) is not None


def _folds_folder(path: Path) -> Path | None:
    folders = (path, path / "Data", path / _SECOND_LAYER)
    return next((folder for folder in folders if (folder / _FOLDS_FILE).is_file()), None)


def _number(file: Path) -> int | None:
    match = _PRESS_FILE.fullmatch(file.name)
    return int(match[1]) if match else None


def _press_files(folder: Path) -> list[Path]:
    numbered = [(n, file) for file in folder.iterdir() if (n := _number(file)) is not None]
    return [file for _, file in sorted(numbered)]


def _fold(folder: Path, fold: int) -> tuple[list[Path], np.ndarray, bool]:
    """The fold's files, training ones first; their split; and whether their order is given."""
    with concerning(folder / _FOLDS_FILE):
        variables = read_mat(folder / _FOLDS_FILE)
        cells = [_field(variables, name) for name in ("TrainIndx", "TestIndx")]
        if fold >= (folds := min(map(len, cells))):
            raise InputError(f"there is no fold {fold}; it has folds 0 to {folds - 1}")
        train, test = (numeric("the folds", cell[fold]).ravel().astype(int) for cell in cells)
        if len(shared := np.intersect1d(train, test)):
            raise InputError(f"fold {fold} both trains and tests on indentation {shared[0]}")
    order_file = folder / f"OrdemTrain{fold + 1:02}.mat"
    if order_file.is_file():
        with concerning(order_file):
            order = numeric("CycSort", _field(read_mat(order_file), "CycSort")).ravel()
            if not np.isin(order, np.arange(1, len(train) + 1)).all():
                raise InputError(f"'CycSort' must hold places from 1 to {len(train)}")
        train = train[order.astype(int) - 1]
    files = [
        folder / inner / f"Spike_Indentation_{number}.mat"
        for inner, numbers in ((_TRAINING, train), (_OUTPUT, test))
        for number in numbers
    ]
    if missing := [file for file in files if not file.is_file()]:
        raise InputError(
            f"fold {fold} lacks {len(missing)} of its {len(files)} files, such as {missing[0]}. "
            "To use those that are there, name their folder"
        )
    return files, np.repeat([TRAIN, TEST], [len(train), len(test)]), order_file.is_file()


def _holds_a_press(variables: Mapping[str, Any]) -> bool:
    return isinstance(variables.get("FBG"), dict) or bool({"Spikes", "SA2"} & set(variables))


def _field(variables: Any, dotted: str) -> Any:
    for name in dotted.split("."):
        if not isinstance(variables, dict) or name not in variables:
            raise InputError(f"there is no variable '{dotted}'")
        variables = variables[name]
    return variables


def _matrix(name: str, values: Any) -> np.ndarray:
    matrix = numeric(name, values.toarray() if sparse.issparse(values) else values)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"'{name}' must be [time, channel], not {list(matrix.shape)}")
    check_finite(f"'{name}'", matrix, ("row", "column"))
    return matrix


def _read_press(file: Path, rate_hz: float | None) -> Trials:
    with concerning(file):
        variables = read_mat(file)
        if "Spikes" in variables or "SA2" in variables:
            agreed_rate(SPIKE_RATE_HZ, rate_hz)
            return _spikes(variables, for_training=file.resolve().parent.name == _TRAINING)
        arrays = {
            "signals": _matrix("FBG.DeltaBraggW", _field(variables, "FBG.DeltaBraggW")),
            "rate_hz": forearm.RATE_HZ,
            "force_n": _field(variables, "LoadCell.Fz") if "LoadCell" in variables else None,
        }
        return trials_from(arrays, PRESSES, rate_hz)


def _spikes(variables: Mapping[str, Any], for_training: bool) -> Trials:
    """Afferent spikes as 1 kHz signals. In place of the force: 1 from the second force step on."""
    if "Spikes" in variables:
        spikes = _matrix("Spikes", variables["Spikes"])[:_TEST_ROWS]
        start, end = (_TRAINING_LEAD if for_training else 1), len(spikes)
    else:
        names = ("SA2.Spk_ABS", "PC.Spk_ABS")
        trains = [_matrix(name, cell) for name in names for cell in _field(variables, name)]
        rows = min(map(len, trains))  # the derivative is one sample shorter
        spikes = np.concatenate([train[:rows] for train in trains], 1)
        start, end = int(variables.get("Ind_Start", 1)), int(variables.get("Ind_End", rows))
    if not np.isin(spikes, (0, 1)).all():
        raise InputError("afferent spikes must be zeros and ones")
    # Sparse, since a fold's spikes would fill gigabytes.
    read = functools.partial(_dense, sparse.coo_array(spikes.astype(np.uint8)))
    row = np.arange(1, len(spikes) + 1)
    pressed = ((row >= start) & (row <= end)).astype(np.float32)
    lengths = np.array([len(spikes)])
    return Trials(LazyTrials((1, *spikes.shape), read), lengths, SPIKE_RATE_HZ, None, pressed[None])


def _dense(spikes: sparse.coo_array, trial: int) -> np.ndarray:
    return spikes.toarray()


def _points_mm(file: Path | None) -> np.ndarray | None:
    """Rows of x, y and z on the forearm, unrolled."""
    if file is None:
        return None
    with concerning(file):
        points_mm = read_table(file).numbers()
        if points_mm.shape[1] != 3:
            raise InputError(f"the columns must be x, y and z; there are {points_mm.shape[1]}")
        check_finite("the table", points_mm, ("row",))
    return forearm.unroll_points(points_mm)


def _targets_mm(path: Path, files: Sequence[Path]) -> np.ndarray | None:
    numbers = [number for file in files if (number := _number(file)) is not None]
    table = find_beside(path, "Centroids_SkinRS.txt")
    targets_mm = _points_mm(table) if numbers else None
    if targets_mm is None:
        return None
    if max(numbers) >= len(targets_mm):
        raise InputError(
            f"indentation {max(numbers)} needs row {max(numbers) + 1} of {table}, which has "
            f"{len(targets_mm)}"
        )
    return targets_mm[numbers, None]
