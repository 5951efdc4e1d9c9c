"""Motor-unit spikes with force, and the high-density EMG that they are found in."""

from _somatozoo.lazy import lazy_attributes
from datamodules.motor_units.decomposition import decompose
from datamodules.motor_units.emg_simulator import write_hyser
from datamodules.motor_units.filters import Decomposition, Filters
from datamodules.motor_units.readers import read_emg
from datamodules.motor_units.simulator import HandSimulator

__all__ = [
    "Decomposition",
    "Filters",
    "ForceDataModule",
    "HandSimulator",
    "decompose",
    "read_emg",
    "write_hyser",
]
__getattr__ = lazy_attributes(__name__, {"ForceDataModule": "datamodules"})
