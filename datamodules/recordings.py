"""From a DATA argument to trials. Only the reader that is needed is imported, and no Lightning."""

import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from _somatozoo.errors import InputError, concerning, suggestion
from datamodules.channels import order_for_model
from datamodules.dead_channels import warn_of_dead_channels
from datamodules.downloads import data_sets, download
from datamodules.rates import agreed_rate
from datamodules.trials import Trials

IN_MEMORY = "arrays in memory"  # in place of a path
HYSER = "hyser"


class Source(NamedTuple):
    """Where a family's data comes from. The last two are below this package."""

    simulator: str
    simulator_class: str
    reader: str  # (path, rate_hz, channels) -> Trials


_FOREARM = "forearm_sim", "skin.simulator:ForearmSimulator"
_GRATINGS = "gratings_sim", "texture.simulator:GratingSimulator"
SOURCES = {
    "skin": Source(*_FOREARM, "skin.readers:read_presses"),
    "cuneate": Source(*_FOREARM, "cuneate.readers:read_any_presses"),
    "texture": Source(*_GRATINGS, "texture.readers:read_slides"),
    "force": Source(
        "hand_sim", "motor_units.simulator:HandSimulator", "motor_units.readers:read_spikes"
    ),
    "emg": Source(
        "hand_sim", "motor_units.raw:RawHandSimulator", "motor_units.raw:read_emg_trials"
    ),
}
SOURCES |= dict.fromkeys(
    ("general", "classifier", "regressor"), Source(*_GRATINGS, "texture.readers:read_general")
)


def locate(name: str, simulator: str, announce: bool = True) -> Path | None:
    """Return the file or folder behind a DATA argument, or None for the simulator."""
    if name == simulator:
        return None
    if name == IN_MEMORY:
        raise InputError(
            "this model was trained on arrays in memory, which cannot be opened again. Save them "
            "with numpy.savez, and name that file with --data.path"
        )
    if name in data_sets():  # ./name is the way to a folder of the same name
        return download(name, announce=announce)
    if name == HYSER:
        return pkgutil.resolve_name("datamodules.motor_units.hyser_download:download_hyser")()
    if name and Path(name).expanduser().exists():
        return Path(name).expanduser()
    hint = suggestion(name, [simulator, *data_sets()])
    is_a_name = Path(name).name == name and "." not in name
    raise InputError(f"{name}: no such file, folder or data set." + f" {hint}" * is_a_name)


def read_trials(
    family: str, name: str, rate_hz: float | None, channels: int | None = None, **options: Any
) -> Trials:
    """Return checked trials, labelled or not. `channels` helps to spot an unnamed time column."""
    source = SOURCES[family]
    if path := locate(name, source.simulator):
        trials = pkgutil.resolve_name(f"datamodules.{source.reader}")(
            path, rate_hz, channels, **options
        )
    else:
        simulated = pkgutil.resolve_name(f"datamodules.{source.simulator_class}")().simulate()
        trials = simulated if isinstance(simulated, Trials) else simulated.as_trials()
    with concerning(name):
        if not trials.events:
            agreed_rate(trials.rate_hz, rate_hz)
            trials.survey()
            if path and source.simulator == _FOREARM[0]:
                warn_of_dead_channels(trials)
    return trials


def read_recording(
    family: str,
    name: str,
    rate_hz: float | None,
    channels: int,
    trained: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Return trials for a model's `interpret`. `trained` describes the model's training data."""
    own_filters = {"trained": trained} if "decomposition" in (trained or {}) else {}
    trials = read_trials(family, name, rate_hz, channels, **own_filters)
    with concerning(name):
        order = None if trained is None else order_for_model(trials.channel_names, trained)
    return trials.with_channels(order).as_recording()
