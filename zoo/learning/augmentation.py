"""What a training step makes of its trials.

The signals may be some `rows` of the whole batch. Random numbers are drawn for all of it, so that a
trial gets the same ones however many processes share the batch.
"""

from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, PositiveInt
from torch import Tensor

from _somatozoo.settings import Settings
from zoo.network import upload

Fraction = Annotated[float, Field(ge=0, lt=1)]


class WindowLearning(Settings):
    """Each update sees a random window of each trial, disturbed afresh.

    The window is as long as the shorter trials, within these two limits. So trials of one length
    are learned whole, as they will be judged, and a few long ones do not set the cost.
    """

    left_out_at_default: ClassVar[tuple[str, ...]] = (
        "least_windows",
        "shift",
        "overall_gain_spread",
        "flips",
        "ring_turn_channels",
        "from_start",
        "stretch",
        "event_dropout",
        "late_power",
    )

    # A window is as long as the lower quartile of the trials, within these two.
    min_window_samples: PositiveInt = 128
    max_window_samples: PositiveInt = 512
    gain_spread: NonNegativeFloat = 0.1  # log-normal, for each channel
    input_noise: NonNegativeFloat = 0.1  # in standard deviations of the signal
    channel_dropout: Fraction = 0.05  # the share of channels that a window lacks
    least_windows: PositiveInt = 1  # in an update; a smaller batch gives several of each trial
    shift: Fraction = 0.0  # a trial that fits the window moves by up to this part of it
    overall_gain_spread: NonNegativeFloat = 0.0  # log-normal, for all channels alike
    # Whether half of the trials are negated. "auto" does that to signals that alternate, like EMG.
    flips: bool | Literal["auto"] = False
    # For an armband's EMG: each trial is turned round the arm at random, with this s.d.
    ring_turn_channels: NonNegativeFloat = 0.0
    from_start: Fraction = 0.0  # the share of windows that begin where their trial does
    stretch: Fraction = 0.0  # the s.d. of the speed at which a window is played
    # The share of events that a window lacks, if the signals are counts. "auto" chooses up to 0.2,
    # and less for trials of under 250 events.
    event_dropout: Fraction | Literal["auto"] = 0.0
    late_power: NonNegativeFloat = 1.0  # an answer for a whole trial counts as time to this power

    def window_samples(self, trial_samples: int) -> int:
        return min(max(trial_samples, self.min_window_samples), self.max_window_samples)


def random_windows(
    lengths: Tensor,
    samples: int,
    memory: int,
    generator: torch.Generator,
    shift: float = 0,
    stretch: float = 0,
    from_start: float = 0,
) -> Tensor:
    """Draw a window of each trial, as the numbers [trial, memory + time] of its samples.

    A shorter trial is taken whole, and then holds its last sample. Padding is never read.
    A stretched window skips or repeats samples.
    The share `from_start` begin where their trial does.
    """
    slack = (lengths - samples).clamp(min=0)
    starts = (torch.rand(len(lengths), generator=generator) * (slack + 1)).long()
    if shift:
        moves = (2 * torch.rand(len(lengths), generator=generator) - 1) * shift * lengths
        starts += moves.round().long() * (slack == 0)
    times = starts[:, None] + torch.arange(-memory, samples)
    if stretch:
        speeds = stretch * torch.randn(len(lengths), 1, generator=generator)
        middles = lengths.clamp(max=samples)[:, None] / 2
        times += (speeds * (torch.arange(-memory, samples) - middles)).round().long()
    if from_start:
        times -= times[:, memory, None] * (
            torch.rand(len(lengths), 1, generator=generator) < from_start
        )
    return torch.minimum(times.clamp(min=0), lengths[:, None] - 1)


def disturbed(
    features: Tensor, trials: int, rows: slice, learning: WindowLearning, generator: torch.Generator
) -> Tensor:
    """Return [trial, time, feature, channel] as from a sensor with other gains or dead taxels."""
    per_channel = (trials, 1, 1, features.shape[3])
    gains = (learning.gain_spread * torch.randn(per_channel, generator=generator)).exp()
    gains *= torch.rand(per_channel, generator=generator) >= learning.channel_dropout
    if learning.overall_gain_spread:
        overall = torch.randn(trials, 1, 1, 1, generator=generator)
        gains *= (learning.overall_gain_spread * overall).exp()
    if learning.flips is True:
        gains *= 2 * torch.randint(2, (trials, 1, 1, 1), generator=generator) - 1
    if learning.ring_turn_channels:
        turns = learning.ring_turn_channels * torch.randn(trials, 1, 1, 1, generator=generator)
        features = _turned(features, turns[rows])
    features = features * upload(gains[rows], features)
    if learning.input_noise:
        noise = torch.randn((trials, *features.shape[1:]), generator=generator)
        features += learning.input_noise * upload(noise[rows], features)
    return features


def _turned(features: Tensor, turns: Tensor) -> Tensor:
    """An electrode between two places mixes their EMG, so that its power stays the same."""
    channels, angle = features.shape[3], torch.pi / 2 * (turns % 1)

    def whole(more: int) -> Tensor:
        places = (torch.arange(channels) + turns.floor().long() + more) % channels
        return features.gather(3, upload(places, features.device).expand_as(features))

    return upload(angle.cos(), features) * whole(0) + upload(angle.sin(), features) * whole(1)


def thinned(
    counts: Tensor, trials: int, rows: slice, dropout: float, generator: torch.Generator
) -> Tensor:
    """Return [trial, time, channel] counts without that share of their events, on average."""
    chance = upload(torch.rand((trials, *counts.shape[1:]), generator=generator)[rows], counts)
    return counts - (dropout * counts - chance).ceil().clamp(min=0).minimum(counts.clamp(min=0))


def superpose(
    batch: Mapping[str, Tensor], rest: Tensor, most_contacts: int, fraction: float
) -> dict[str, Tensor]:
    """Add other trials of a shuffled batch to `fraction` of its trials, as a linear skin would.

    Those get 2 to `most_contacts` presses. `load` becomes [batch, time, contact].
    """
    trials, contacts = batch["positions_mm"].shape[:2]
    # Seeded by the batch itself, so that a resumed run draws what an unbroken one does.
    generator = np.random.default_rng(batch["trial"].abs().tolist())
    extra = generator.integers(1, most_contacts, trials) * (generator.random(trials) < fraction)
    presses = 1 + torch.from_numpy(extra)
    departures = upload(batch["signals"], rest) - rest
    signals, loads, positions_mm = rest, [], []
    for shift in range(min(1 + extra.max(), trials)):
        added = (presses > shift)[:, None, None]
        signals = signals + upload(added, rest.device) * departures.roll(-shift, 0)
        loads.append((added * batch["load"].roll(-shift, 0)[..., None]).expand(-1, -1, contacts))
        positions_mm.append(batch["positions_mm"].roll(-shift, 0).where(added, torch.nan))
    made = {
        "signals": signals,
        "load": torch.cat(loads, 2),
        "positions_mm": torch.cat(positions_mm, 1),
    }
    return {**batch, **made}
