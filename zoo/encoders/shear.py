"""The input of the artificial afferent of Oddo et al. 2016."""

import numpy as np
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.encoders.base import Encoder

_IMPLAUSIBLE_PA = 2000.0  # over a hundred times what a ridge gives


class ShearEncoder(Encoder):
    """Two opposing channels of a shear sensor drive one neuron (eq. 1 to 3).

    I = K · max(S+ − S−, 0)
    """

    takes = "two opposing channels of a shear sensor, in volts"
    is_fitted = False

    def __init__(self, gain_pa_per_v: float) -> None:
        super().__init__(None, channels=2)
        self.afferents, self.gain_pa_per_v = 1, gain_pa_per_v

    def rounded(self, signals: Tensor) -> Tensor:
        # The channels differ by a small part of their common level. Apple's GPU has no float64.
        return signals.double() if signals.device.type == "cpu" else signals.to(self.baseline)

    def encode(self, signals: Tensor, rate_hz: float) -> Tensor:
        shear_v = signals[..., :1] - signals[..., 1:]
        return (self.gain_pa_per_v * shear_v.clamp(min=0)).to(self.baseline.dtype)

    def check_range(self, signals: Tensor, first_sample: int = 0) -> None:
        shear_v = (signals[..., 0] - signals[..., 1]).amax(0)
        if self.gain_pa_per_v * shear_v.max() > _IMPLAUSIBLE_PA:
            raise InputError(
                f"at sample {first_sample + int(shear_v.argmax())} (from 0) the channels differ by "
                f"{shear_v.max():.3g}, where a ridge gives about 0.001. Are they in volts, and "
                "without offsets?"
            )

    def example(self, samples: int, rate_hz: float, random: np.random.Generator) -> np.ndarray:
        return random.uniform(0, 1, (5 * samples, 2)) * [40, 10] / self.gain_pa_per_v
