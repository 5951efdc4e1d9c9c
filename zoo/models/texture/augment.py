"""What a training step makes of its trials.

The signals are some `rows` of the whole batch. Random numbers are drawn for all of it, so that a
trial gets the same ones however many processes share the batch.
"""

import torch
from torch import Tensor

from zoo.models.texture.settings import Learning
from zoo.network import upload


def random_windows(
    signals: Tensor,
    lengths: Tensor,
    rows: slice,
    samples: int,
    memory: int,
    generator: torch.Generator,
) -> Tensor:
    """A window of each trial, [trial, memory + time, channel].

    A shorter trial is taken whole, and then holds its last sample. Padding is never read.
    """
    slack = (lengths - samples).clamp(min=0)
    starts = (torch.rand(len(lengths), generator=generator) * (slack + 1)).long()
    times = starts[:, None] + torch.arange(-memory, samples)
    times = torch.minimum(times.clamp(min=0), lengths[:, None] - 1)[rows]
    return signals[torch.arange(len(times))[:, None], times]


def disturbed(
    features: Tensor, trials: int, rows: slice, learning: Learning, generator: torch.Generator
) -> Tensor:
    """[trial, time, feature, channel], as a sensor with other gains and dead taxels gives it."""
    per_channel = (trials, 1, 1, features.shape[3])
    gains = (learning.gain_spread * torch.randn(per_channel, generator=generator)).exp()
    gains *= torch.rand(per_channel, generator=generator) >= learning.channel_dropout
    features = features * upload(gains[rows], features)
    if learning.input_noise:
        noise = torch.randn((trials, *features.shape[1:]), generator=generator)
        features += learning.input_noise * upload(noise[rows], features)
    return features
