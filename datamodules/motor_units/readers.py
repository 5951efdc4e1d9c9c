"""Recognise a file of motor units, force or EMG from its content, and read it."""

from pathlib import Path

from _somatozoo.errors import InputError, concerning
from datamodules.arrays import read_arrays
from datamodules.motor_units import labs
from datamodules.motor_units.recording import Recording


def read_file(path: Path, rate_hz: float | None = None) -> Recording:
    with concerning(path):
        arrays = read_arrays(path, ())
        if {"data", "description", "samplingfrequency"} <= arrays.keys():
            return labs.from_otb(arrays)
        if "mupulses" in arrays:
            return labs.from_demuse(arrays)
        raise InputError("this file holds no motor units")
