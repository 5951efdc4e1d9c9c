"""A chip's calibration, and the JSON file that keeps it."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from _somatozoo import limits
from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.files import check_format_version, write_text
from _somatozoo.settings import Settings
from zoo.dynapse.biases import NAMES, SYNAPSE_BIASES
from zoo.dynapse.circuit import MEASURED, Circuit
from zoo.dynapse.hardware import CHIPS, CORES_PER_CHIP, describe_core

CALIBRATION_FORMAT = 1
CALIBRATED_BIASES: tuple[str, ...] = ("IF_DC_P", "IF_TAU1_N", "IF_THR_N", "IF_RFR_N")
CALIBRATED_BIASES += tuple(name for leak, _, weight in SYNAPSE_BIASES for name in (leak, weight))


class CoreCalibration(Settings):
    """A core's factors, each the current that acts over the nominal one; or why it has none."""

    chip: Annotated[int, Field(ge=0, lt=CHIPS)]
    core: Annotated[int, Field(ge=0, lt=CORES_PER_CHIP)]
    factors: dict[str, Annotated[float, Field(ge=1e-30, le=1e30)]] = Field(default_factory=dict)
    fault: str = ""

    @property
    def number(self) -> int:
        """The core's number on the board, 0 to 15."""
        return CORES_PER_CHIP * self.chip + self.core

    @model_validator(mode="after")
    def _has_every_factor(self) -> Self:
        for name in sorted(self.factors.keys() ^ set(CALIBRATED_BIASES)) * (not self.fault):
            raise ValueError(
                f"the factor of {name} is {'unknown' if name in self.factors else 'missing'}"
            )
        return self


class Calibration(Settings):
    """What `calibrate` found out about the chip with this serial number."""

    serial_number: str
    cores: tuple[CoreCalibration, ...]

    @classmethod
    def of(
        cls,
        serial_number: str,
        cores: Sequence[int],
        factors: np.ndarray,
        faults: Mapping[int, str],
    ) -> Self:
        """`factors` are [core, bias], for the whole board."""

        def entry(core: int) -> dict[str, Any]:
            found = {name: factors[core, NAMES.index(name)] for name in CALIBRATED_BIASES}
            rounded = {name: float(f"{each:.4g}") for name, each in found.items()}
            place = {"chip": core // CORES_PER_CHIP, "core": core % CORES_PER_CHIP}
            return place | ({"fault": faults[core]} if core in faults else {"factors": rounded})

        return cls.parse({"serial_number": serial_number, "cores": list(map(entry, sorted(cores)))})

    def circuit(self, cores: Sequence[int]) -> Circuit:
        """Return the chip's circuit, or raise InputError if one of these cores is unusable."""
        known, factors = {each.number: each for each in self.cores}, MEASURED.factors.copy()
        for core in cores:
            if core not in known:
                raise InputError(
                    f"the calibration lacks {describe_core(core)}, which this model needs; "
                    "`somatozoo calibrate` covers all cores"
                )
            if known[core].fault:
                raise InputError(
                    f"{describe_core(core)} {known[core].fault}. The model needs that core: reset "
                    "the board and calibrate it again, or use another"
                )
            for name, factor in known[core].factors.items():
                factors[core, NAMES.index(name)] = factor
        return Circuit("measured", factors, calibrated=True)

    @model_validator(mode="after")
    def _lists_each_core_once(self) -> Self:
        numbers = [each.number for each in self.cores]
        for number in (number for number in numbers if numbers.count(number) > 1):
            raise ValueError(f"{describe_core(number)} is listed twice")
        return self


def write_calibration(path: str | Path, calibration: Calibration) -> None:
    """Write a calibration as JSON."""
    record = {"format_version": CALIBRATION_FORMAT} | calibration.model_dump(exclude_defaults=True)
    write_text(Path(path), json.dumps(record, indent=2) + "\n")


def read_calibration(path: str | Path) -> Calibration:
    """Read what `write_calibration` or `somatozoo calibrate` wrote."""
    Path(path).stat()  # a missing file is not a damaged one
    with concerning(path), parsing("calibration"):
        record = limits.parse_json(limits.read_text(Path(path), limits.CONFIG))
        if not isinstance(record, dict) or "cores" not in record:
            raise InputError("this is not a calibration; `somatozoo calibrate` writes one")
        check_format_version(record.pop("format_version", None), CALIBRATION_FORMAT, "calibration")
        return Calibration.parse(record)
