"""How far the map's spike counts are from what a press should produce."""

from typing import Annotated, Literal

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat
from torch import Tensor

from _somatozoo.settings import Settings
from zoo.learning.count_rule import poisson_error
from zoo.learning.press_survey import AT_REST, PRESSED
from zoo.network import upload
from zoo.readouts import SomatotopicMap


class MapLearning(Settings):
    """Counts in sliding windows should match a bump of `peak_rate_hz` around the contact."""

    # `count` is the rule of Ortone et al. 2026, which stores no state or spike time. `bptt` is
    # backpropagation through time, on the same objective.
    rule: Literal["count", "bptt"] = "count"
    # A press lasts at most about this long in training: recordings of longer ones are played
    # faster, which saves time and suits static signals. None plays them as recorded.
    press_ms: Annotated[float, Field(ge=1, le=1e5)] | None = 700.0
    window_ms: PositiveFloat = 500.0  # over which spikes are counted
    stride_ms: PositiveFloat = 100.0  # between two windows
    peak_rate_hz: PositiveFloat = 16.0  # the bump's height
    linear_error: NonNegativeFloat = 0.0  # times y − y*, added to the Poisson error
    far_weight: NonNegativeFloat = 1.0  # of the errors of neurons whose target is near zero
    rest_weight: NonNegativeFloat = 1.0  # of the errors in windows without contact
    position_weight: NonNegativeFloat = 0.0  # of the barycentre's distance from the contact
    # This fraction of the trials gets other presses added, up to `superposed_contacts` in all.
    # Trained on single presses alone, the map lets one contact silence another.
    superposed_fraction: Annotated[float, Field(ge=0, le=1)] = 0.0
    superposed_contacts: Annotated[int, Field(ge=2, le=10)] = 4
    leak: Annotated[float, Field(ge=0, le=1)] = 0.1  # count rule: the slope of a silent neuron


class Windows:
    """Sliding windows over a run, made of the engine's count bins.

    They slide in and out at the ends, so that a short rest there has windows of its own.
    """

    def __init__(self, learning: MapLearning, dt_ms: float, sample_of_step: Tensor) -> None:
        self.bin_steps = max(round(learning.stride_ms / dt_ms), 1)
        bin_of_step = torch.arange(len(sample_of_step)) // self.bin_steps
        bins = int(bin_of_step[-1]) + 1
        width = min(max(round(learning.window_ms / learning.stride_ms), 1), bins)
        offset = torch.arange(bins) - torch.arange(1 - width, bins)[:, None]
        self._of_bins = ((offset >= 0) & (offset < width)).float()  # [window, bin]
        self._bins, self._dt_s = bins, dt_ms / 1000
        self._bin_of_step, self._sample_of_step = bin_of_step, sample_of_step

    def sum(self, binned: Tensor) -> Tensor:
        """[batch, bin, neuron] -> [batch, window, neuron]"""
        return upload(self._of_bins, binned) @ binned

    def integral_s(self, sampled: Tensor) -> Tensor:
        """[batch, sample, n] -> its integral over time in each window, [batch, window, n]."""
        seconds = self._of_bins.new_zeros(self._bins, sampled.shape[1])
        seconds.index_put_(
            (self._bin_of_step, self._sample_of_step), torch.tensor(self._dt_s).float(), True
        )
        return upload(self._of_bins @ seconds, sampled) @ sampled

    def mean(self, sampled: Tensor) -> Tensor:
        return self.integral_s(sampled) / self.integral_s(torch.ones_like(sampled[:1, :, :1]))


@torch.no_grad()
def output_error(
    learning: MapLearning,
    skin_map: SomatotopicMap,
    windows: Windows,
    counts: Tensor,
    load: Tensor,
    positions_mm: Tensor,
    rows: slice = slice(None),
) -> Tensor:
    """Return the derivative of the objective by each count, [batch, window, neuron].

    `load` is [batch, time], or [batch, time, contact] where the contacts have their own.
    It and the positions are the whole batch's, and `counts` are those of its `rows`.
    """
    load = torch.atleast_3d(load).expand(-1, -1, positions_mm.shape[1])
    pressed_s = windows.integral_s((load / PRESSED).clamp(max=1))
    longest_s = pressed_s.max().clamp(min=1e-6)
    load, positions_mm, pressed_s = load[rows], positions_mm[rows], pressed_s[rows]
    bumps = skin_map.bumps(positions_mm)
    target = learning.peak_rate_hz * pressed_s @ bumps
    error = poisson_error(counts, target)
    if learning.linear_error:
        error += learning.linear_error * (counts - target)
    at_rest = windows.integral_s((load.amax(2, keepdim=True) > AT_REST).to(load)) == 0
    far = bumps.amax(1, keepdim=True) < 0.01
    in_contact = torch.where(far, learning.far_weight, 1.0)
    error *= torch.addcmul(
        learning.rest_weight * at_rest, (~at_rest).to(error), in_contact.to(error)
    )
    if learning.position_weight:
        alone = positions_mm[:, 1:].isnan().flatten(1).all(1)[:, None, None]
        weight = learning.position_weight * alone * pressed_s[..., :1]
        pull = _barycentre_gradient(skin_map, counts, positions_mm[:, :1])
        error += weight / longest_s * pull
    return error


def _barycentre_gradient(skin_map: SomatotopicMap, counts: Tensor, true_mm: Tensor) -> Tensor:
    """Of the barycentre's distance from the contact, in bump widths, for neurons that fire."""
    places = (skin_map.positions_mm - true_mm) / skin_map.sigma_mm  # [batch, neuron, 2]
    miss = counts @ places / counts.sum(2, keepdim=True).clamp(min=1)  # [batch, window, 2]
    direction = miss / (miss.square().sum(2, keepdim=True) + 0.01).sqrt()
    along = direction @ places.transpose(1, 2) - (direction * miss).sum(2, keepdim=True)
    return along.clamp(-3, 3) * counts.clamp(max=1)
