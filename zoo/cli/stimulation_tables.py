"""A user's tables of spikes and of fascicle outlines."""

import itertools
import logging
from pathlib import Path

import numpy as np

from _somatozoo.errors import InputError, concerning, suggestion
from _somatozoo.names import SECONDS_PER_UNIT
from datamodules.tables import Table, read_table
from zoo.stimulation import Pulse, PulseRow, pulse_train

log = logging.getLogger(__name__)

_AFFERENTS = "afferents"
_MILLIMETRES = {"mm": 1.0, "um": 1e-3, "μm": 1e-3, "cm": 10.0, "m": 1e3}


def read_pulses(
    path: Path, pulse: Pulse, population: str | None = None, neuron: int | None = None
) -> list[PulseRow]:
    """From the spikes that `predict` and `decompose` write. Each neuron gets a channel."""
    with concerning(path):
        table = read_table(path)
        times_s = _measure(table, "time", SECONDS_PER_UNIT, "time_s or time_ms")
        columns = {
            "trial": table.find("trial"),
            "neuron": table.find("neuron", "unit", "channel"),
            "population": table.find("population"),
        }
        trials, neurons = (
            np.zeros(len(times_s)) if column is None else table.numbers([column])[:, 0]
            for column in (columns["trial"], columns["neuron"])
        )
        if columns["neuron"] is None and table.values.shape[1] > 1 + sum(
            column is not None for column in columns.values()
        ):
            log.warning("%s: no column is named neuron, so all spikes go to channel 0", path)

        chosen = np.ones(len(times_s), bool)
        if columns["population"] is not None:
            names = np.array(table.labels(columns["population"]))
            population = population or _AFFERENTS
            if not (chosen := np.char.lower(names) == population.lower()).any():
                raise InputError(
                    f"there are no spikes of the population '{population}'. "
                    f"{suggestion(population, set(names.tolist()))}"
                )
            if others := sorted(set(names[~chosen].tolist())):
                log.info("%s: left out the spikes of %s", path, ", ".join(map(repr, others)))
        elif population:
            raise InputError("there is no column 'population' for --population to choose from")
        if neuron is not None and not (chosen := chosen & (neurons == neuron)).any():
            raise InputError(f"there are no spikes of neuron {neuron}")
        return pulse_train(times_s[chosen], pulse, neurons[chosen], trials[chosen])


def read_outlines(path: Path) -> dict[str, np.ndarray]:
    """Each outline's points [point, (x, y)] in mm, by its name."""
    with concerning(path):
        table = read_table(path)
        points_mm = np.column_stack(
            [_measure(table, axis, _MILLIMETRES, f"{axis}_mm or {axis}_um") for axis in "xy"]
        )
        column = table.find("outline", "fascicle")
        if column is None:
            raise InputError("a column 'outline' must name the fascicle of each point, or 'nerve'")
        names = ["nerve" if each.lower() == "nerve" else each for each in table.labels(column)]
        outlines = {}
        for name, run in itertools.groupby(range(len(names)), names.__getitem__):
            rows = list(run)
            if name in outlines:
                raise InputError(
                    f"line {table.lines[rows[0]]}: the outline '{name}' starts a second time; "
                    "keep each outline's points together, in order around it"
                )
            outlines[name] = points_mm[rows]
        return outlines


def _measure(table: Table, quantity: str, units: dict[str, float], usual: str) -> np.ndarray:
    """The column of this quantity. Its name must end in one of the units."""
    factors = {f"{quantity}_{unit}": factor for unit, factor in units.items()}
    column = table.find(*factors)
    if column is None:
        found = f"it has {', '.join(table.names)}" if table.names else "it has no header"
        raise InputError(f"the table needs a column named {usual}; {found}")
    assert table.names
    return table.numbers([column])[:, 0] * factors[table.names[column]]
