"""Find and open the right board through samna."""

import logging
from contextlib import ExitStack
from typing import Any

from _somatozoo.errors import InputError

SAMNA_VERSION = "0.17"
_DEVICE_TYPE = "Dynapse1"  # samna calls it Dynapse1DevKit

log = logging.getLogger(__name__)


def open_board(api: Any, position: int, serial_number: str | None) -> tuple[Any, str]:
    """Return samna's model of a board, and its serial number.

    Without a serial number, the board is the one at `position` among the free DYNAP-SE boards.
    """
    version = str(getattr(api, "__version__", "unknown"))
    if version.split(".")[:2] != SAMNA_VERSION.split("."):
        log.warning("the driver is written for samna %s, and this is %s", SAMNA_VERSION, version)
    free = _free_boards(api)
    if serial_number is None and 0 <= position < len(free):
        serial_number = list(free)[position]
    if serial_number not in free:
        wanted = f"device {position}" if serial_number is None else f"board {serial_number}"
        raise InputError(f"there is no free {wanted}: {_what_was_found(api)}")
    # samna may open the first free board, whichever is asked for. Those in front of ours are then
    # held open until it is reached.
    with ExitStack() as others:
        for _ in range(len(free)):
            with ExitStack() as attempt:
                model = api.device.open_device(free[serial_number])
                attempt.callback(api.device.close_device, model)
                if serial_number not in (free := _free_boards(api)):
                    attempt.pop_all()
                    return model, serial_number
                others.push(attempt.pop_all())
    raise InputError(f"samna opened other devices in place of board {serial_number}; unplug them")


def _free_boards(api: Any) -> dict[str, Any]:
    devices = api.device.get_unopened_devices()
    return {str(d.serial_number): d for d in devices if d.device_type_name.startswith(_DEVICE_TYPE)}


def _what_was_found(api: Any) -> str:
    devices = [f"{d.device_type_name} {d.serial_number}" for d in api.device.get_unopened_devices()]
    listed = f" ({', '.join(devices)})" if devices else ""
    return (
        f"samna found {len(devices)}{listed}. Check that "
        "`lsusb` lists the DYNAP-SE 1, that udev rules give you access to it, and that no other "
        "program has it open"
    )
