"""somatozoo calibrate"""

import logging
from argparse import Namespace
from pathlib import Path

from _somatozoo.errors import InputError
from zoo.cli.commands.deploy import chosen_board
from zoo.config import section
from zoo.dynapse import Emulator, calibrate, read_calibration, write_calibration
from zoo.dynapse.calibration import usual_board_seconds
from zoo.dynapse.hardware import CORES, describe_core
from zoo.dynapse.metering import Metered
from zoo.dynapse.settings import DeploySettings

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    for key in (key for key in arguments.overrides if key.split(".")[1] != "emulator"):
        raise InputError(f"`calibrate` has no option --{key}; it takes --deploy.emulator.KEY")
    settings = DeploySettings.parse(section("deploy", arguments.overrides), "deploy")
    _check_free(arguments.out)
    with chosen_board(arguments) as board:
        log.info("board time needed: about %.0f min", usual_board_seconds(range(CORES)) / 60)
        chip = Metered(board or Emulator(arguments.chip_seed, settings.emulator))
        calibration = calibrate(chip)
    faults = [f"{describe_core(x.number)} {x.fault}" for x in calibration.cores if x.fault]
    if len(faults) == CORES:
        raise InputError(f"no core could be calibrated; {faults[0]}. Reset the board and try again")
    for fault in faults:
        log.warning(fault)
    write_calibration(arguments.out, calibration)
    print(
        f"calibrated {CORES - len(faults)} of {CORES} cores of {calibration.serial_number} "
        f"in {chip.board_seconds['total'] / 60:.1f} min of board time"
    )
    print(arguments.out)


def _check_free(out: Path) -> None:
    """Before any board time is spent. An earlier calibration may be replaced, and nothing else."""
    out.parent.mkdir(parents=True, exist_ok=True)
    if out.is_dir():
        raise InputError(f"{out}: this is a folder; give the name of a file to write")
    if out.exists():
        try:
            read_calibration(out)
        except InputError:
            raise InputError(
                f"{out}: this file exists, and is no calibration; choose another"
            ) from None
