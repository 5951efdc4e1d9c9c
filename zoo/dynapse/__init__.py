"""Put a trained network on the DYNAP-SE processor, or on its emulator."""

from zoo.dynapse.biases import read_biases, write_biases
from zoo.dynapse.board import Board
from zoo.dynapse.calibration import calibrate
from zoo.dynapse.calibration_file import Calibration, read_calibration, write_calibration
from zoo.dynapse.chip import Chip, Events
from zoo.dynapse.deployment import DeploymentFolder
from zoo.dynapse.emulator import Emulation, Emulator
from zoo.dynapse.lowering import lower
from zoo.dynapse.netlist_file import read_netlist, write_netlist
from zoo.dynapse.settings import Target
from zoo.dynapse.validation import validate

__all__ = [
    "Board",
    "Calibration",
    "Chip",
    "DeploymentFolder",
    "Emulation",
    "Emulator",
    "Events",
    "Target",
    "calibrate",
    "lower",
    "read_biases",
    "read_calibration",
    "read_netlist",
    "validate",
    "write_biases",
    "write_calibration",
    "write_netlist",
]
