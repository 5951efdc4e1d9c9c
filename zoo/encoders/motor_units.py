"""Motor units as a model's input: their spike counts go to the network as they are.

Units are matched by id, never by position. Units that the model lacks are refused, and so are units
numbered from 1 where its own start at 0. Those that a list of spikes lacks are taken as silent,
with a warning. The model's ids on other spikes are refused if both are known to come from different
filters. Otherwise they get a warning, since ids prove nothing.
"""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from _somatozoo.errors import InputError
from _somatozoo.events import Events
from zoo.encoders.base import Encoder
from zoo.network.network import MOST_SPIKES_PER_STEP

log = logging.getLogger(__name__)

_ADVICE = (
    "A decoder belongs to one set of units: train one for these, or track the old units in the "
    "new recording with `somatozoo decompose --filters`"
)


class MotorUnits(Encoder):
    """Passes on [batch, time, unit] spike counts, and knows the units that it was trained on."""

    takes = "each motor unit's spike count in each step"
    channel_word = "motor units"
    is_fitted = False

    def __init__(self, layout: Mapping[str, Any]) -> None:
        super().__init__(None, len(layout["unit_ids"]))
        self.layout, self.channel_names = layout, list(layout["unit_ids"])

    def encode(self, signals: Tensor, rate_hz: float) -> Tensor:
        return signals.clamp(max=MOST_SPIKES_PER_STEP)

    def check_range(self, signals: Tensor, first_sample: int = 0) -> None:
        if (signals != signals.round().clamp(0, MOST_SPIKES_PER_STEP)).any():
            raise InputError(
                f"spike counts must be whole numbers from 0 to {MOST_SPIKES_PER_STEP}, "
                "not rates or times"
            )

    def match_events(self, trials: list[Events], layout: Mapping[str, Any]) -> list[Events]:
        numbers = match_units(self.layout, layout)
        warn_of_unproven_units(self.layout, layout)
        return [each.renumbered(numbers, self.channels) for each in trials]

    def example(self, samples: int, rate_hz: float, random: np.random.Generator) -> np.ndarray:
        rates_hz = random.uniform(5, 25, self.channels)
        return random.poisson(rates_hz / rate_hz, (samples, self.channels))


def _some(ids: Sequence[str]) -> str:
    return ", ".join(ids) if len(ids) <= 6 else f"{', '.join(ids[:3])}, ..., {ids[-1]}"


def match_units(own: Mapping[str, Any], given: Mapping[str, Any]) -> np.ndarray:
    """Return the model's number of each given unit, matched by id and never by position."""
    ours, theirs = own["unit_ids"], given["unit_ids"]
    numbers = {unit: number for number, unit in enumerate(ours)}
    unknown = [unit for unit in theirs if unit not in numbers]
    # A list of spikes cannot show a silent unit, but a decomposition lists them all.
    if unknown or (given["lists_all_units"] and len(theirs) != len(ours)):
        shifted = all(unit.isdecimal() for unit in (*ours, *theirs)) and any(
            {int(unit) + shift for unit in theirs} == set(map(int, ours)) for shift in (-1, 1)
        )
        advice = "One counts its units from 0 and the other from 1; renumber them"
        raise InputError(
            f"this recording has {len(theirs)} motor units ({_some(theirs)}), and the model was "
            f"trained on {len(ours)} ({_some(ours)}). {advice if shifted else _ADVICE}"
        )
    if own["unit_set"] and given["unit_set"] and own["unit_set"] != given["unit_set"]:
        raise InputError(f"these motor units come from another decomposition. {_ADVICE}")
    return np.array([numbers[unit] for unit in theirs], int)


def warn_of_unproven_units(own: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Say what `match_units` had to take on trust."""
    if absent := [unit for unit in own["unit_ids"] if unit not in given["unit_ids"]]:
        log.warning(
            "%d of the model's %d motor units (%s) are not in this recording, and are taken as "
            "silent. If it has other units, or numbers them otherwise, the force will be wrong.",
            *(len(absent), len(own["unit_ids"]), _some(absent)),
        )
    elif given["spikes_digest"] != own["spikes_digest"] and not (
        given["unit_set"] and own["unit_set"]
    ):
        log.warning(
            "the motor units are matched by id alone. The force is right only if they are the "
            "units that the model was trained on; a new decomposition numbers them anew."
        )
