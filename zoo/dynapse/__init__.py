"""Put a trained network on the DYNAP-SE processor, or on its emulator."""

from zoo.dynapse.biases import read_biases, write_biases
from zoo.dynapse.board import Board
from zoo.dynapse.chip import Chip, Events
from zoo.dynapse.deployment import DeploymentFolder
from zoo.dynapse.emulator import Emulation, Emulator
from zoo.dynapse.lowering import lower
from zoo.dynapse.netlist_file import read_netlist, write_netlist
from zoo.dynapse.settings import Target
from zoo.dynapse.validation import validate

__all__ = [
    "Board",
    "Chip",
    "DeploymentFolder",
    "Emulation",
    "Emulator",
    "Events",
    "Target",
    "lower",
    "read_biases",
    "read_netlist",
    "validate",
    "write_biases",
    "write_netlist",
]
