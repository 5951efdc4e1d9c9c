"""Force models: each motor unit is a spike generator, and the error is the model's own loss."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from zoo.dynapse.adapters.base import Adapter, by_window
from zoo.dynapse.design import Design
from zoo.dynapse.lowering import lower
from zoo.dynapse.tuning import Lesson
from zoo.models.force.settings import INPUT
from zoo.models.force.trials import FRAME_S, draw_windows
from zoo.network import Network, noise_keys

_NEAR_FRAMES = 2  # a frame is too short to tell whether a neuron is firing
_LEAST_FORCE = 0.1  # of the peak


class ForceAdapter(Adapter):
    headline = "rmse_pct_mvc"
    tuning: ClassVar[Mapping[str, float]] = {
        "updates": 150,
        "batch_size": 10,
        "weight_step": 0.05,
        "threshold_step_hz": 0.1,
    }

    def lower(self, rates_hz: Mapping[str, np.ndarray] | None = None) -> Design:
        masks = {name: mask.numpy() for name, mask in self.model.masks.items()}
        return lower(self.model.network, [INPUT], self.settings.scheme, rates_hz, masks)

    def lesson(
        self, network: Network, trials: Sequence[Any], size: int, random: np.random.Generator
    ) -> Lesson:
        model = self.model
        trial = model.trial(trials[int(random.integers(len(trials)))])
        windows = draw_windows(trial, size, model.settings.learning, network.graph.dt_ms, random)
        with torch.no_grad():
            counts = network(
                {INPUT: windows.counts},
                noise_keys=noise_keys(int(random.integers(2**31)), range(size)),
                bin_steps=model.settings.frame_steps,
            ).counts
        outputs = {name: counts[name].clone().requires_grad_() for name in model.directions}
        with torch.enable_grad():
            loss = model.loss(outputs, windows.force_pct_mvc, windows.scored)
        errors = torch.autograd.grad(loss, list(outputs.values()))
        nearby = torch.nn.MaxPool1d(2 * _NEAR_FRAMES + 1, 1, _NEAR_FRAMES)
        exerted = windows.force_pct_mvc.abs().amax(2) >= _LEAST_FORCE * model.sizes["peak_pct_mvc"]
        return Lesson(
            by_window(counts),
            by_window({name: nearby(each.mT).mT > 0 for name, each in counts.items()}),
            by_window(dict(zip(outputs, errors, strict=True))),
            FRAME_S,
            (exerted & windows.scored).flatten().numpy(),
        )

    def resting_inputs(self) -> dict[str, Tensor]:
        return {INPUT: torch.zeros(1, 1, self.model.channels)}
