"""What a model asks of an encoder."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from _somatozoo.errors import InputError
from _somatozoo.events import Events
from _somatozoo.settings import Registry, Settings

ENCODERS = Registry("encoder", "kind")
# In training, it alters [trial, time, feature, channel] values that have a spread of about 1.
Augmentation = Callable[[Tensor], Tensor]

_IMPLAUSIBLE = 25.0  # signals this many times the largest seen in training are in another unit
_MOST_SAMPLES, _SAMPLES_PER_TRIAL = 20_000, 32  # to which scales are fitted


class EncoderSettings(Settings):
    """A config's `model.encoder` section. `kind` names a registered encoder."""

    kind: str

    def for_snapshots(self) -> Self:
        """Return these settings as they suit signals that never change within a trial."""
        return self

    def build(self, channels: int, seed: int = 0) -> "Encoder":
        return ENCODERS.classes[self.kind](self, channels, seed)


class Encoder(nn.Module):
    """Turns signals [batch, time, channel] into currents [batch, time, afferent] in pA.

    A subclass sets `afferents` and defines `encode`. If that looks at earlier samples, it also
    sets `memory` to their number. They are the encoder's state, and a stream begins with copies
    of its first sample.
    """

    settings_type: ClassVar[type[EncoderSettings]] = EncoderSettings
    takes: ClassVar[str] = "the sensor's signals, in the unit of the training data"
    channel_word: ClassVar[str] = "channels"  # for messages
    is_fitted: ClassVar[bool] = True  # whether it takes a baseline and scales from training data
    takes_afferent_spikes: ClassVar[bool] = False  # whether recorded spikes may bypass it
    mends_losses: ClassVar[bool] = False  # whether NaN and wild values are left for it to handle
    baseline: Tensor  # [channel]: the signal without a stimulus
    largest: Tensor  # the largest departure from it in the training data

    def __init__(self, settings: Any, channels: int, seed: int = 0) -> None:
        super().__init__()
        self.settings, self.channels = settings, channels
        self.afferents, self.memory = channels, 0
        self.channel_names = [str(channel) for channel in range(channels)]  # for exports
        self.register_buffer("baseline", torch.zeros(channels), self.is_fitted)
        self.register_buffer("largest", torch.ones(()), self.is_fitted)

    def encode(self, signals: Tensor, rate_hz: float) -> Tensor:
        """Map [..., memory + time, channel] signals to [..., time, afferent] currents in pA."""
        raise NotImplementedError(f"{type(self).__name__} defines no `encode`")

    def forward(
        self,
        signals: Tensor,
        rate_hz: float = 100.0,
        past: Tensor | None = None,
        augment: Augmentation | None = None,
    ) -> Tensor:
        """Return the currents for `signals`, which follow the [..., memory, channel] `past`."""
        known = self._after(past, self.rounded(signals))
        return (
            self.encode_augmented(known, rate_hz, augment)
            if augment
            else self.encode(known, rate_hz)
        )

    def run(self, signals: Tensor, state: Any = None, rate_hz: float = 100.0) -> tuple[Tensor, Any]:
        """Return the currents, and the state from which the next chunk carries on."""
        currents_pa = self(signals, rate_hz, state)
        if self.memory:
            state = self._after(state, self.rounded(signals))[..., -self.memory :, :].clone()
        return currents_pa, state

    def rounded(self, signals: Tensor) -> Tensor:
        """Return the signals in the model's precision, as the training data was."""
        return signals.to(self.baseline)

    def _after(self, past: Tensor | None, signals: Tensor) -> Tensor:
        if not self.memory:
            return signals
        before = [signals[..., :1, :]] * self.memory if past is None else [past]
        return torch.cat([*before, signals], -2)

    def encode_augmented(self, signals: Tensor, rate_hz: float, augment: Augmentation) -> Tensor:
        """Like `encode`, for a training batch that `augment` alters on the way."""
        departures = (signals - self.baseline)[:, :, None]
        spread = departures.square().mean(1, keepdim=True).sqrt().clamp(min=1e-30)
        return self.encode(
            self.baseline + (spread * augment(departures / spread))[:, :, 0], rate_hz
        )

    def fit(self, trials: Iterable[Tensor], baseline: Tensor | None = None) -> None:
        """Fit the baseline and the scales to training trials, each [time, channel].

        `baseline` is the level at rest, if the task knows it. The default is the median.
        """
        samples, kept = [], 0
        for signals in trials:
            stride = max(len(signals) // _SAMPLES_PER_TRIAL, 1) if baseline is None else 1
            samples.append(signals[::stride].clone())
            if (kept := kept + len(samples[-1])) >= _MOST_SAMPLES:
                break
        stimulated = torch.cat(samples).to(self.baseline)
        self.baseline.copy_(stimulated.median(0).values if baseline is None else baseline)
        departures = stimulated - self.baseline
        if not departures.any():
            raise InputError("the training signals never change: every channel is constant")
        self.largest.copy_(departures.abs().max())
        self.fit_scales(departures)

    def multiply_adds(self) -> int:
        """Return its work for each sample: by default, its weights that are not zero."""
        return sum(int(each.count_nonzero()) for each in self.parameters())

    def fit_scales(self, departures: Tensor) -> None:
        """Fit any further scales to [sample, channel] departures from the baseline."""

    @property
    def plausible_reach(self) -> float:
        """How far from the baseline a signal of the training sensor may lie."""
        return _IMPLAUSIBLE * float(self.largest) if self.is_fitted else math.inf

    def check_range(self, signals: Tensor, first_sample: int = 0) -> None:
        """Refuse finite [..., time, channel] signals that cannot come from the training sensor."""
        departures = self._departures(signals)
        if (peak := departures.max()) > self.plausible_reach:
            *_, sample, channel = (departures == peak).nonzero()[0].tolist()
            raise InputError(
                f"sample {first_sample + sample}, channel {channel} (from 0) is {peak:.4g} from "
                f"rest, but the model's training signals stay within {self.largest:.4g}. Is it "
                "another unit (pm for nm), or is an offset left in (wavelengths for shifts)?"
            )

    def _departures(self, signals: Tensor) -> Tensor:
        return (signals - self.baseline).abs()

    def stuck_channels(self, signals: Tensor) -> list[int]:
        """Return the channels of a [time, channel] trial that are constant, unlike in training."""
        return []

    def match_events(self, trials: list[Events], layout: Mapping[str, Any]) -> list[Events]:
        """Return the trials with their channels numbered as this encoder's.

        `layout` is whatever the file says of them.
        """
        if (width := trials[0].width) > self.channels:
            raise InputError(f"there are {width} channels, but the model takes {self.channels}")
        return [each.renumbered(np.arange(width), self.channels) for each in trials]

    def example(self, samples: int, rate_hz: float, random: np.random.Generator) -> np.ndarray:
        """Return made-up [time, channel] signals that make a model fire, to check an export on."""
        load = np.linspace(1, 0, samples, endpoint=False)[::-1]
        pattern = 0.5 * float(self.largest) * random.uniform(-1, 1, self.channels) ** 5
        return self.baseline.numpy() + np.sqrt(load)[:, None] * pattern
