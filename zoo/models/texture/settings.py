"""The `model` section of a texture config."""

from typing import Annotated, Self

from pydantic import Field, NonNegativeFloat, PositiveInt, model_validator

from _somatozoo.settings import Settings
from zoo.encoders.adapting import AdaptingEncoding
from zoo.models.base import ModelSettings
from zoo.readouts.classes import ClassReading

INPUT = "afferents"

Share = Annotated[float, Field(ge=0, lt=1)]


class Learning(Settings):
    """Each update sees a random window of each trial, disturbed afresh.

    The window is as long as the shorter trials, within these two limits. So trials of one length
    are learned whole, as they will be judged, and a few long ones do not set the cost.
    """

    min_window_samples: PositiveInt = 128
    max_window_samples: PositiveInt = 512
    gain_spread: NonNegativeFloat = 0.1  # log-normal, for each channel
    input_noise: NonNegativeFloat = 0.1  # in standard deviations of the signal
    channel_dropout: Share = 0.05
    label_smoothing: Share = 0.05

    def window_samples(self, trial_samples: int) -> int:
        return min(max(trial_samples, self.min_window_samples), self.max_window_samples)


class TextureSettings(ModelSettings):
    encoder: AdaptingEncoding = AdaptingEncoding()
    learning: Learning = Learning()
    # All of the network's times are stretched alike, until a sample lasts this many steps.
    steps_per_sample: Annotated[int, Field(ge=1, le=1000)] = 1
    readout: ClassReading = ClassReading()

    @model_validator(mode="after")
    def _afferents_reach_the_readout(self) -> Self:
        self.require_neurons(INPUT)
        for name in set(self.readout.populations) - self.reached_from(INPUT):
            raise ValueError(f"the readout takes '{name}', to which no path leads from '{INPUT}'")
        return self
