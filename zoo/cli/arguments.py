"""Every command's arguments."""

import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from _somatozoo.errors import InputError, concerning
from zoo.studies import study_names

_MODEL = "a zoo name (see `somatozoo list`), a run or deployment folder, or a .ckpt file"
_DATA = "a file, a folder, a downloadable set or a simulator"
_SPIKES = "a table with time_s or time_ms, as `predict --spikes` writes"


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise ArgumentTypeError(f"must be a whole number from 0 to {2**32 - 1}, not '{text}'")
    return int(text)


def _add_noise(command: ArgumentParser) -> None:
    command.add_argument("--seed", type=_seed, default=0, help="of the neurons' noise (default: 0)")
    command.add_argument(
        "--no-noise", dest="noise", action="store_false", help="replace the noise by its mean"
    )


def _add_training(command: ArgumentParser) -> None:
    """The config's top-level keys, which `parse_arguments` passes on with the dotted ones."""
    command.add_argument("--seed", type=_seed, help="instead of the config's")
    command.add_argument("--updates", type=int, help="about how many updates to train for")
    command.add_argument("--most_epochs", type=int, metavar="N", help="that --updates may ask for")
    command.add_argument("--validations", type=int, metavar="N", help="about how often to validate")
    command.add_argument("--baseline_s", type=float, metavar="S", help="CPU time for baselines")


def _add_spike_choice(command: ArgumentParser) -> None:
    command.add_argument("--population", metavar="NAME", help="whose spikes (default: afferents)")
    command.add_argument("--neuron", type=int, metavar="N", help="only this one's spikes")


def _add_follow(command: ArgumentParser) -> None:
    command.add_argument(
        "--follow-ms",
        type=float,
        metavar="MS",
        help="skin: the live position of a moving touch is a mean over this long (default: 40)",
    )


def _add_chip(command: ArgumentParser) -> None:
    command.add_argument("--chip", choices=["emulator", "board"], default="emulator")
    command.add_argument(
        "--chip-seed", type=_seed, default=0, metavar="N", help="which emulated chip, or board"
    )
    command.add_argument("--serial", metavar="TEXT", help="which board, by its serial number")


def _add_overrides(command: ArgumentParser, *sections: str) -> None:
    command.add_argument("--data.path", metavar="DATA", help=_DATA)
    command.epilog = (
        f"Any config key can be set as --KEY.SUBKEY VALUE, under {', '.join(sections)}."
    )
    command.set_defaults(sections=sections)


def command_parser() -> ArgumentParser:
    parser = _Parser(
        prog="somatozoo", description="Spiking networks for touch and motor-unit signals."
    )
    parser.add_argument("--version", action="version", version=version("somatozoo"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary)

    command = add("list", "show the pretrained models")
    command.add_argument("--json", action="store_true", help="print JSON, for scripts")

    command = add("train", "train from a config into a run folder")
    command.add_argument("--config", required=True, help="a YAML file, or a name like skin/sf_dir")
    command.add_argument("--out", required=True, type=Path, metavar="DIR")
    command.add_argument("--init", metavar="MODEL", help=f"start from its weights: {_MODEL}")
    _add_training(command)
    command.add_argument("--seeds", type=int, metavar="N", help="train N times, in DIR/seed0, ...")
    command.add_argument("--folds", type=int, metavar="K", help="test on each of K parts in turn")
    command.add_argument("--no-baseline", action="store_true", help="fit no conventional model")
    restart = command.add_mutually_exclusive_group()
    restart.add_argument("--resume", action="store_true", help="continue the run in DIR")
    restart.add_argument("--overwrite", action="store_true", help="replace the run in DIR")
    _add_overrides(command, "model", "data", "trainer")

    command = add("evaluate", "measure a model on labelled data")
    command.add_argument("model", metavar="MODEL", help=_MODEL)
    command.add_argument("--json", action="store_true", help="print JSON, for scripts")
    command.add_argument("--bits", type=int, metavar="N", help="round the weights to N bits first")
    _add_noise(command)
    _add_overrides(command, "data")

    command = add("predict", "run a model on a recording and print CSV")
    command.add_argument("model", metavar="MODEL", help=_MODEL)
    command.add_argument("file", metavar="FILE", help=f"{_DATA}; or - for live samples, one a line")
    command.add_argument("--rate-hz", type=float, metavar="R", help="for a file that states none")
    command.add_argument("--trial", type=int, metavar="N", help="only this one, counted from 0")
    command.add_argument("--spikes", type=Path, metavar="OUT.csv", help="also write every spike")
    command.add_argument(
        "--multitouch", action="store_true", help="skin: allow simultaneous contacts"
    )
    command.add_argument(
        "--rest",
        choices=["follow", "start", "fixed"],
        default="follow",
        help="skin: find the resting level and follow it (default); take the first sample for it "
        "whatever that looks like; or keep the trained one",
    )
    command.add_argument(
        "--ongoing", action="store_true", help="live: also print contacts in progress"
    )
    _add_follow(command)
    command.add_argument(
        "--animate", type=Path, metavar="OUT.gif", help="skin: show the map and the estimate"
    )
    _add_noise(command)

    command = add("export", "write a model in another system's format")
    command.add_argument("model", metavar="MODEL", help=_MODEL)
    command.add_argument(
        "--to", required=True, choices=["c", "onnx", "nir-portable", "nir", "xylo", "dynapse"]
    )
    command.add_argument("--out", required=True, type=Path, metavar="PATH")
    command.add_argument(
        "--rate-hz",
        type=float,
        metavar="R",
        help="c, onnx: of the input (default: the training data's)",
    )
    command.add_argument(
        "--approximate",
        action="store_true",
        help="nir, nir-portable: accept what the file cannot hold, and measure the cost",
    )
    command.add_argument(
        "--weight-bits",
        type=int,
        choices=[8, 32],
        help="c: store the network's weights in 8 bits, and measure the cost (default: 32)",
    )
    _add_follow(command)
    _add_overrides(command, "data", "deploy")
    command.epilog = "dynapse: --deploy.scheme 2bit allows one CAM entry for each connection."

    command = add("calibrate", "find the biases of a DYNAP-SE's cores from their spikes")
    command.add_argument("--out", required=True, type=Path, metavar="CHIP.json")
    _add_chip(command)
    command.epilog = "An emulated chip's settings are --deploy.emulator.KEY VALUE."
    command.set_defaults(sections=("deploy",))

    command = add("deploy", "put a model on DYNAP-SE and fine-tune it there")
    command.add_argument("model", metavar="MODEL", help=_MODEL)
    command.add_argument("--out", required=True, type=Path, metavar="DIR")
    _add_chip(command)
    command.add_argument(
        "--calibration", type=Path, metavar="CHIP.json", help="default: calibrate the chip first"
    )
    restart = command.add_mutually_exclusive_group()
    restart.add_argument("--resume", action="store_true", help="continue the deployment in DIR")
    restart.add_argument("--overwrite", action="store_true", help="replace the deployment in DIR")
    _add_overrides(command, "deploy", "data")

    command = add("decompose", "find motor units in high-density EMG")
    command.add_argument("file", metavar="EMG_FILE")
    command.add_argument("--out", required=True, type=Path, metavar="UNITS.csv")
    command.add_argument("--rate-hz", type=float, metavar="R", help="for a file that states none")
    command.add_argument(
        "--channels", metavar="LIST", help="only these: numbers from 0 or names, as in 0-7,EMG12"
    )
    command.add_argument("--exclude", metavar="LIST", help="all channels but these")
    command.add_argument(
        "--plot", type=Path, metavar="OUT.png", help="draw each unit's action potential"
    )
    filters = command.add_mutually_exclusive_group()
    filters.add_argument("--save-filters", type=Path, metavar="F.npz", help="to track the units")
    filters.add_argument("--filters", type=Path, metavar="F.npz", help="find those units again")
    command.epilog = "Settings are --decomposition.KEY VALUE; see docs/reference/motor-units.md."
    command.set_defaults(sections=("decomposition",))

    command = add("inspect", "show what is read from a file, with any repairs and doubts")
    command.add_argument("file", metavar="FILE", help=_DATA)
    command.add_argument("--rate-hz", type=float, metavar="R", help="for a file that states none")
    command.add_argument(
        "--model", metavar="MODEL", help="also compare it with this one's training"
    )
    command.add_argument("--plot", type=Path, metavar="OUT.png", help="draw the signals")
    command.add_argument("--json", action="store_true", help="print JSON, for scripts")

    command = add("convert", "join recordings in one HDF5 store")
    command.add_argument("files", nargs="+", metavar="FILE", help=_DATA)
    command.add_argument("--out", required=True, type=Path, metavar="DATA.h5")
    command.add_argument("--rate-hz", type=float, metavar="R", help="for files that state none")
    command.add_argument(
        "--family", help="whose data this is (default: by the first file's content)"
    )
    command.add_argument("--overwrite", action="store_true", help="replace DATA.h5 if it exists")

    command = add("download", "fetch a public data set into SOMATOZOO_DATA")
    command.add_argument("name", metavar="NAME")
    command.add_argument("--subject", type=int, metavar="N", help="hyser: 1 to 20 (default: 1)")
    command.add_argument("--day", type=int, metavar="N", help="hyser: 1 or 2 (default: 1)")

    command = add("study", "repeat one of the papers' results, as tables and figures")
    command.add_argument("name", metavar="NAME", help=", ".join(study_names()))
    command.add_argument("--out", required=True, type=Path, metavar="DIR")
    command.add_argument(
        "--overwrite",
        action="store_true",
        help="replace the report in DIR; its trained models are reused",
    )
    _add_training(command)
    _add_overrides(command, "study", "model", "data", "trainer")

    command = add("pulses", "turn spikes into a table of stimulation pulses")
    command.add_argument("file", type=Path, metavar="SPIKES.csv", help=_SPIKES)
    command.add_argument("--out", required=True, type=Path, metavar="PULSES.csv")
    _add_spike_choice(command)
    command.epilog = "Settings are --pulse.KEY VALUE; see docs/reference/stimulation.md."
    command.set_defaults(sections=("pulse",))

    command = add("stimulate", "from a simulated grating to spikes, pulses and recruited fibres")
    command.add_argument("--out", required=True, type=Path, metavar="DIR")
    command.add_argument(
        "--spikes", type=Path, metavar="SPIKES.csv", help=f"in place of the grating: {_SPIKES}"
    )
    _add_spike_choice(command)
    command.add_argument(
        "--fascicles", type=Path, metavar="OUTLINES.csv", help="in place of the generated nerve"
    )
    command.add_argument("--seed", type=_seed, default=0, help="of the slide, nerve and fibres")
    command.add_argument("--overwrite", action="store_true", help="replace the results in DIR")
    command.epilog = (
        "Settings are --grating.KEY, --pulse.KEY and --nerve.KEY VALUE; see "
        "docs/reference/stimulation.md. "
        "This is a research model, and not for setting the dose given to a person."
    )
    command.set_defaults(sections=("grating", "pulse", "nerve"))
    return parser


def parse_arguments(argv: Sequence[str] | None) -> Namespace:
    """Dotted options end up in `overrides`, as {key: value}."""
    parser = command_parser()
    known, dotted = _take_dotted(argv)
    arguments = parser.parse_args(known)
    sections = getattr(arguments, "sections", ())
    for key in dotted:
        if key.split(".")[0] not in sections:
            raise InputError(f"`{arguments.command}` has no option --{key}")
    arguments.overrides = {key: _value(key, text) for key, text in dotted.items()}
    if hasattr(arguments, "updates"):
        keys = "seed", "updates", "most_epochs", "validations", "baseline_s"
        given = {key: getattr(arguments, key) for key in keys}
        arguments.overrides |= {key: value for key, value in given.items() if value is not None}
    if getattr(arguments, "no_baseline", False):
        arguments.overrides["baseline_s"] = 0
    return arguments


def _take_dotted(argv: Sequence[str] | None) -> tuple[list[str], dict[str, str]]:
    known, dotted = [], {}
    words = iter(sys.argv[1:] if argv is None else argv)
    for word in words:
        key, equals, text = word.removeprefix("--").partition("=")
        if word.startswith("--") and "." in key:
            dotted[key] = text if equals else next(words, "--")
            if dotted[key].startswith("--"):
                raise InputError(f"--{key} needs a value")
        else:
            known.append(word)
    return known, dotted


def _value(key: str, text: str) -> Any:
    from zoo.config import parse_yaml

    if key == "data.path":  # a file may be called 2026 or "yes"
        return text
    with concerning(f"--{key}"):
        return parse_yaml(text)
