"""somatozoo download"""

from argparse import Namespace

from _somatozoo.errors import InputError, suggestion
from datamodules.downloads import data_sets, download
from datamodules.motor_units.hyser_download import download_hyser
from datamodules.recordings import HYSER


def run(arguments: Namespace) -> None:
    if arguments.name not in (names := [*data_sets(), HYSER]):
        raise InputError(
            f"there is no data set '{arguments.name}'. {suggestion(arguments.name, names)}"
        )
    session = {key: n for key in ("subject", "day") if (n := getattr(arguments, key)) is not None}
    if session and arguments.name != HYSER:
        raise InputError(f"--subject and --day are for {HYSER}")
    print(download_hyser(**session) if arguments.name == HYSER else download(arguments.name))
