"""Motor-unit spikes with force, and the high-density EMG that they are found in."""

from datamodules.motor_units.datamodule import ForceDataModule

__all__ = ["ForceDataModule"]
