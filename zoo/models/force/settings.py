"""The `model` section of a force config."""

import math
from typing import Annotated, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from _somatozoo.settings import Settings
from zoo.models.base import ModelSettings
from zoo.readouts.force import DIRECTIONS, EXTENSORS, FLEXORS, FRAME_MS

INPUT = "units"
INHIBITION = f"{EXTENSORS}->{FLEXORS}"
# A config's weights from the motor units, and their learning rate, are meant for units that
# together fire this fast at peak force. They are scaled to the data, be it 1 unit or 200.
REFERENCE_INPUT_HZ = 100.0


class Readout(Settings):
    neurons: PositiveInt = 20  # for each finger and direction
    tau_ms: PositiveFloat = 200.0
    peak_rate_hz: PositiveFloat = 40.0  # stands for the largest force in the training data


class Learning(Settings):
    """Each update sees random windows of a trial, altered as units alter between contractions."""

    window_s: Annotated[float, Field(ge=1, le=60)] = 2.5
    # A window is played up to this much faster or slower, which shifts rates but not force.
    rate_jitter: Annotated[float, Field(ge=0, le=1)] = 0.15
    unit_dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0


class Synapses(Settings):
    """Algorithm 1: a weight from a motor unit is a whole number of equal synapses."""

    weight_pa: PositiveFloat = 4.0
    most: PositiveInt = 8  # k, between one unit and one neuron


class ForceSettings(ModelSettings):
    readout: Readout = Readout()
    learning: Learning = Learning()
    synapses: Synapses | None = None  # None: float weights

    @property
    def frame_steps(self) -> int:
        return round(FRAME_MS / self.network.dt_ms)

    @model_validator(mode="after")
    def _has_the_populations(self) -> Self:
        populations = self.network.populations
        if INPUT not in populations or not populations[INPUT].is_source:
            raise ValueError(f"network.populations needs '{INPUT}', with neuron: {{model: source}}")
        self.require_neurons(*DIRECTIONS)
        for name in DIRECTIONS:
            if not any(each.target == name for each in self.network.projections):
                raise ValueError(f"network.projections has none that ends on '{name}'")
        if not math.isclose(self.frame_steps * self.network.dt_ms, FRAME_MS):
            raise ValueError(f"network.dt_ms must divide the frame of {FRAME_MS} ms")
        return self
