"""What a training step makes of its trials."""

import torch
from torch import Tensor

from zoo.models.texture.settings import Learning


def random_windows(
    signals: Tensor, lengths: Tensor, samples: int, memory: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """A window of each trial, [trial, memory + time, channel], and which of its times are real.

    A shorter trial is taken whole. Padding is never read.
    """
    lengths = lengths.cpu()
    samples = min(samples, int(lengths.max()))
    slack = (lengths - samples).clamp(min=0)
    starts = (torch.rand(len(lengths), generator=generator) * (slack + 1)).long()
    times = starts[:, None] + torch.arange(-memory, samples)
    real = times[:, memory:] < lengths[:, None]
    times = torch.minimum(times.clamp(min=0), lengths[:, None] - 1)
    return signals[torch.arange(len(lengths))[:, None], times], real.to(signals.device)


def disturbed(features: Tensor, learning: Learning, generator: torch.Generator) -> Tensor:
    """[trial, time, feature, channel], as a sensor with other gains and dead taxels gives it."""
    per_channel = (len(features), 1, 1, features.shape[3])
    gains = (learning.gain_spread * torch.randn(per_channel, generator=generator)).exp()
    gains *= torch.rand(per_channel, generator=generator) >= learning.channel_dropout
    features = features * gains.to(features)
    if learning.input_noise:
        noise = torch.randn(features.shape, generator=generator)
        features += learning.input_noise * noise.to(features)
    return features
