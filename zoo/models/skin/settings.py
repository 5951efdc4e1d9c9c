"""The `model` section of a skin config."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from _somatozoo.settings import Settings
from zoo.encoders import AnyEncoding, LogEncoding
from zoo.models.base import ModelSettings
from zoo.readouts import Decoding, MapSettings

INPUT, OUTPUT = "afferents", "output"


class Learning(Settings):
    """Counts in sliding windows should match a bump of `peak_rate_hz` around the contact."""

    rule: Literal["count", "bptt"] = "count"
    # A press lasts at most about this long in training: recordings of longer ones are played
    # faster, which saves time and suits static signals. None plays them as recorded.
    press_ms: Annotated[float, Field(ge=1, le=1e5)] | None = 700.0
    window_ms: PositiveFloat = 500.0
    stride_ms: PositiveFloat = 100.0
    peak_rate_hz: PositiveFloat = 16.0
    linear_error: NonNegativeFloat = 0.0  # times y − y*, added to the Poisson error
    far_weight: NonNegativeFloat = 1.0  # of the errors of neurons whose target is near zero
    rest_weight: NonNegativeFloat = 1.0  # of the errors in windows without contact
    position_weight: NonNegativeFloat = 0.0  # of the barycentre's distance from the contact
    # This share of the trials gets other presses added, up to `superposed_contacts` in all.
    # Trained on single presses alone, the map lets one contact silence another.
    superposed_fraction: Annotated[float, Field(ge=0, le=1)] = 0.0
    superposed_contacts: Annotated[int, Field(ge=2, le=10)] = 4
    leak: Annotated[float, Field(ge=0, le=1)] = 0.1  # count rule: the slope of a silent neuron


class SkinSettings(ModelSettings):
    encoder: AnyEncoding = LogEncoding()
    map: MapSettings = MapSettings()
    decoder: Decoding = Decoding()
    learning: Learning = Learning()
    snapshot_ms: Annotated[float, Field(gt=0, le=1e5)] = 2000.0  # how long a snapshot is held

    @model_validator(mode="after")
    def _afferents_reach_the_output(self) -> Self:
        self.require_neurons(INPUT, OUTPUT)
        if OUTPUT not in self.reached_from(INPUT):
            raise ValueError(f"network.projections has no path from '{INPUT}' to '{OUTPUT}'")
        return self
