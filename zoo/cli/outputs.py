"""What every command checks of its outputs before it starts to work."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from _somatozoo.errors import InputError
from _somatozoo.files import check_output, check_writable, data_home, protecting
from zoo.registry import CHECKPOINTS

_WRITE_FOLDERS = ("train", "deploy", "study", "stimulate")
_FOLDER_FORMATS = ("dynapse", "c")
_NO_PATHS = ("command", "name", "to", "chip", "family", "population", "rest", "channels", "exclude")
# A run or deployment may hold a user's other files too, which may be written again.
_OF_A_MODEL = ["*.ckpt", "config.yaml", "metrics.json", "history.csv", "train.log", "report.html"]
_OF_A_MODEL += ["deployment.json", "netlist.json", "biases.txt", "progress.npz"]


@contextmanager
def checked_outputs(arguments: Namespace) -> Iterator[None]:
    """Refuse outputs that cannot be written. Inside, no file that an argument names is replaced."""
    command, given = arguments.command, vars(arguments) | arguments.overrides
    names = ["out", "save_filters", "plot", *["spikes", "animate"] * (command == "predict")]
    outputs = [path for name in names if (path := given.pop(name, None))]
    if not outputs:
        yield
        return
    if command == "train":
        given = {}  # its folder knows which of its own files may be read and written again
    if command == "deploy" and _lies_in(Path(arguments.model), arguments.out):
        given.pop("model")  # a deployment may be made anew from its own model
    writes_folder = command in _WRITE_FOLDERS or given.get("to") in _FOLDER_FORMATS
    inputs = [
        file
        for name, values in given.items()
        for value in (values if isinstance(values, list) else [values])
        if name not in _NO_PATHS and isinstance(value, str | Path) and value
        for file in files_behind(value, is_model=name in ("model", "init"))
        # An earlier result in a folder below the data's is no input.
        if not (writes_folder and Path(value).resolve() in outputs[0].resolve().parents)
        or outputs[0].resolve() not in file.resolve().parents
    ]
    with protecting(inputs):
        if writes_folder and not os.path.isfile(out := outputs.pop(0)):  # noqa: PTH113
            check_writable(out, out)  # and a file in its place is refused by the command
        for path in outputs:
            check_output(path)
        places = [os.path.realpath(path) for path in outputs if not path.is_char_device()]
        if len(set(places)) < len(places):
            raise InputError(f"{outputs[-1]}: two outputs would overwrite each other here")
        yield


def files_behind(name: str | Path, is_model: bool = False) -> list[Path]:
    """Return the files that a MODEL or DATA argument may stand for."""
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (which never raises)
    if not os.access(path, os.F_OK):
        if is_model:
            return [file for file in [CHECKPOINTS / f"{name}.ckpt"] if os.access(file, os.F_OK)]
        path = data_home() / name  # a downloaded set
    if os.path.isdir(path):  # noqa: PTH112
        return [
            file for each in (_OF_A_MODEL if is_model else ["**/*"]) for file in path.glob(each)
        ]
    # A record of EEG or EMG is several files of one name.
    parts = (path.with_suffix(each) for each in (".hea", ".dat", ".fdt", ".eeg", ".vmrk"))
    return [file for file in (path, *parts) if os.access(file, os.F_OK)]


def _lies_in(path: Path, folder: Path) -> bool:
    return folder.resolve() in (path.resolve(), path.resolve().parent)
