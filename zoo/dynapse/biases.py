"""The 25 biases of each of the 16 cores, and INI's two file formats for them."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from _somatozoo.errors import InputError, concerning, parsing, suggestion
from _somatozoo.files import decode_text, write_text
from zoo.dynapse.hardware import CHIPS, CORES, CORES_PER_CHIP, describe_core

# The nominal current at fine = 255, for each coarse value.
FULL_SCALE_PA = np.array([15, 105, 820, 6.5e3, 50e3, 400e3, 3.2e6, 24e6])

# (leak, gain, weight) of each synapse type, in the order of SYNAPSE_TYPES.
SYNAPSE_BIASES = (
    ("NPDPII_TAU_S_P", "NPDPII_THR_S_P", "PS_WEIGHT_INH_S_N"),
    ("NPDPII_TAU_F_P", "NPDPII_THR_F_P", "PS_WEIGHT_INH_F_N"),
    ("NPDPIE_TAU_S_P", "NPDPIE_THR_S_P", "PS_WEIGHT_EXC_S_N"),
    ("NPDPIE_TAU_F_P", "NPDPIE_THR_F_P", "PS_WEIGHT_EXC_F_N"),
)

# (coarse, fine) of a core that does nothing: the largest leaks, and no input.
_SILENT = {
    "IF_AHTAU_N": (4, 80),
    "IF_AHTHR_N": (0, 0),
    "IF_AHW_P": (0, 0),
    "IF_BUF_P": (3, 80),
    "IF_CASC_N": (0, 0),
    "IF_DC_P": (0, 0),
    "IF_NMDA_N": (0, 0),
    "IF_RFR_N": (4, 128),
    "IF_TAU1_N": (7, 255),
    "IF_TAU2_N": (7, 255),
    "IF_THR_N": (0, 0),
    "PULSE_PWLK_P": (4, 106),
    "R2R_P": (3, 85),
    **{leak: (4, 80) for leak, _, _ in SYNAPSE_BIASES},
    **{name: (0, 0) for _, *others in SYNAPSE_BIASES for name in others},
}
NAMES = tuple(sorted(_SILENT))

# The least and the most nominal current, zeros left out, in 23 per-core sets that four public
# repositories hold: Rockpool's, INI's library, pennfranc's and Jascha95's. None of them
# uses the adaptation's weight or the NMDA gate. The readout buffers play no part in a spike.
PUBLIC_CODES = {
    "IF_DC_P": ((0, 10), (2, 150)),
    "IF_RFR_N": ((3, 44), (5, 115)),
    "IF_TAU1_N": ((1, 121), (5, 154)),
    "IF_THR_N": ((1, 145), (5, 80)),
    "NPDPIE_TAU_F_P": ((2, 20), (5, 37)),
    "NPDPIE_TAU_S_P": ((1, 20), (4, 80)),
    "NPDPIE_THR_F_P": ((2, 80), (6, 54)),
    "NPDPIE_THR_S_P": ((1, 54), (6, 79)),
    "NPDPII_TAU_F_P": ((2, 20), (4, 80)),
    "NPDPII_TAU_S_P": ((1, 36), (7, 255)),
    "NPDPII_THR_F_P": ((2, 44), (7, 255)),
    "NPDPII_THR_S_P": ((2, 42), (7, 255)),
    "PS_WEIGHT_EXC_F_N": ((6, 38), (7, 255)),
    "PS_WEIGHT_EXC_S_N": ((4, 80), (7, 195)),
    "PS_WEIGHT_INH_F_N": ((5, 186), (7, 255)),
    "PS_WEIGHT_INH_S_N": ((3, 204), (7, 255)),
    "PULSE_PWLK_P": ((2, 86), (4, 178)),
}
PUBLIC_RANGE_PA = {
    name: [FULL_SCALE_PA[coarse] * fine / 255 for coarse, fine in codes]
    for name, codes in PUBLIC_CODES.items()
}

_KEYS = ("chip", "core", "parameter_name", "coarse_value", "fine_value")
_LINE = re.compile(r"C(\d{1,9})c(\d{1,9}):\((\w+),(\d{1,9}),(\d{1,9})\)")


class Biases:
    """`codes` is [core, name, (coarse, fine)]. A new one silences every core."""

    def __init__(self) -> None:
        self.codes = np.tile([_SILENT[name] for name in NAMES], (CORES, 1, 1))
        self._order = [(core, column) for core in range(CORES) for column in range(len(NAMES))]

    def current_pa(self, name: str) -> np.ndarray:
        """The nominal current in each core."""
        coarse, fine = self.codes[:, NAMES.index(name)].T
        return FULL_SCALE_PA[coarse] * fine / 255

    def set_current(self, core: int, name: str, current_pa: float) -> None:
        """The nearest code in the smallest range that holds the current."""
        coarse = min(int(np.searchsorted(FULL_SCALE_PA, current_pa)), len(FULL_SCALE_PA) - 1)
        fine = min(round(255 * current_pa / FULL_SCALE_PA[coarse]), 255)
        self.codes[core, NAMES.index(name)] = coarse, fine

    def rows(self) -> Iterator[tuple[int, int, str, int, int]]:
        """(chip, core, name, coarse, fine), in the order in which they were read."""
        for core, column in self._order:
            coarse, fine = self.codes[core, column].tolist()
            yield core // CORES_PER_CHIP, core % CORES_PER_CHIP, NAMES[column], coarse, fine

    def records(self) -> list[dict[str, Any]]:
        return [dict(zip(_KEYS, row, strict=True)) for row in self.rows()]

    @classmethod
    def from_records(cls, records: Iterable[Mapping[str, Any]]) -> Self:
        biases, seen = cls(), dict[tuple[int, int], None]()
        for record in records:
            chip, core, name, coarse, fine = (record[key] for key in _KEYS)
            place = f"the bias {name} of chip {chip} core {core}"
            if name not in NAMES:
                raise InputError(f"{place} is unknown. {suggestion(str(name), NAMES)}")
            for key, value, count in (
                ("chip", chip, CHIPS),
                ("core", core, CORES_PER_CHIP),
                ("coarse value", coarse, len(FULL_SCALE_PA)),
                ("fine value", fine, 256),
            ):
                if type(value) is not int or not 0 <= value < count:
                    raise InputError(f"{place}: the {key} must be 0 to {count - 1}, not {value!r}")
            where = chip * CORES_PER_CHIP + core, NAMES.index(name)
            if where in seen:
                raise InputError(f"{place} is listed twice")
            seen[where] = None
            biases.codes[where] = coarse, fine
        if missing := [where for where in biases._order if where not in seen]:
            raise InputError(
                f"a board has {len(biases._order)} biases, and {len(missing)} are missing; the "
                f"first is {NAMES[missing[0][1]]} of {describe_core(missing[0][0])}"
            )
        biases._order = list(seen)
        return biases


def read_biases(path: str | Path) -> Biases:
    """Either of INI's formats, recognised from the content."""
    with concerning(path):
        text = decode_text(Path(path).read_bytes())
        if text.lstrip().startswith("{"):
            with parsing("bias file"):
                return Biases.from_records(json.loads(text)["parameters"])
        records = []
        for number, line in enumerate(text.splitlines(), 1):
            if not (packed := "".join(line.split())):
                continue
            if not (match := _LINE.fullmatch(packed)):
                raise InputError(f"line {number} is not of the form C0c0:(NAME,coarse,fine)")
            chip, core, name, coarse, fine = match.groups()
            values = int(chip), int(core), name, int(coarse), int(fine)
            records.append(dict(zip(_KEYS, values, strict=True)))
        return Biases.from_records(records)


def write_biases(path: str | Path, biases: Biases) -> None:
    """INI's JSON if the name ends in .json, and else its text format."""
    if Path(path).suffix == ".json":
        text = json.dumps({"parameters": biases.records()}, indent=4)
    else:
        text = "".join("C{}c{}:({},{},{})\n".format(*row) for row in biases.rows())
    write_text(Path(path), text)
