"""A trained encoder behind a linear map, which makes a changed skin look like the one it knows."""

import torch
from torch import Tensor, nn

from zoo.encoders.base import Encoder
from zoo.network import exact


class Recalibrated(Encoder):
    """The `inner` encoder gets its own baseline plus (x − baseline)·M·(I + Δ).

    M is fitted in closed form. Δ is all that learns, and is in units of each channel's `spread`.
    """

    mixing: Tensor  # M, [channel, channel]
    spread: Tensor  # [channel]: the RMS of the inner encoder's signals
    pace: Tensor  # multiplies Δ, and so its learning rate

    def __init__(self, inner: Encoder) -> None:
        super().__init__(inner.settings, inner.channels)
        self.inner = inner.requires_grad_(False)
        self.afferents, self.memory = inner.afferents, inner.memory
        self.correction = nn.Parameter(torch.zeros(self.channels, self.channels))
        self.register_buffer("mixing", torch.eye(self.channels))
        self.register_buffer("pace", torch.ones(()))
        self.register_buffer("spread", torch.ones(self.channels))

    def encode(self, signals: Tensor, rate_hz: float) -> Tensor:
        signals = exact(self, signals)
        correction = self.pace * self.correction * self.spread / self.spread[:, None]
        mixing = self.mixing + self.mixing @ correction
        as_trained = (signals - self.baseline) @ mixing.to(signals) + self.inner.baseline
        return self.inner.encode(as_trained.to(self.baseline), rate_hz)
