"""Skin models: the afferents stay in software, and the map is filtered before it is decoded."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from zoo.dynapse.adapters.base import Adapter, by_window
from zoo.dynapse.spatial_filter import FilteredDecoder
from zoo.dynapse.tuning import Lesson
from zoo.models.skin.calibration import AT_REST, PRESSED
from zoo.models.skin.objective import Windows, output_error
from zoo.models.skin.settings import INPUT, OUTPUT
from zoo.network import Network, noise_keys

_BEFORE_PRESS_S, _EXCERPT_S = 0.2, 1.2


class SkinAdapter(Adapter):
    inputs = (INPUT,)
    headline = "median_error_mm"
    tuning: ClassVar[Mapping[str, float]] = {
        "updates": 150,
        "batch_size": 24,
        "weight_step": 0.05,
        "threshold_step_hz": 0.1,
    }

    @property
    def gains(self) -> dict[str, float]:
        return {OUTPUT: self.settings.map_gain}

    @property
    def filters(self) -> bool:
        return self.settings.spatial_filter

    def model_on(self, network: Network) -> Any:
        model = super().model_on(network)
        if self.filters:
            dt_ms = network.graph.dt_ms
            model.decoder = functools.partial(
                FilteredDecoder, model.settings.decoder, model.map, dt_ms
            )
        return model

    @torch.no_grad()
    def lesson(
        self, network: Network, trials: Sequence[Any], size: int, random: np.random.Generator
    ) -> Lesson:
        model, learning = self.model, self.model.settings.learning
        peak_rate_hz = learning.peak_rate_hz * self.settings.map_gain
        learning = learning.model_copy(update={"peak_rate_hz": peak_rate_hz})
        chosen = random.choice(len(trials), size, replace=size > len(trials))
        batch = default_collate([_excerpt(trials[k]) for k in chosen])
        rate_hz = float(batch["rate_hz"][0]) or 1000 / model.settings.snapshot_ms
        sample_of_step = model.hold(rate_hz).sample_of_step(batch["signals"].shape[1])
        windows = Windows(learning, network.graph.dt_ms, sample_of_step)
        binned = network(
            {INPUT: model.encoder(batch["signals"].to(model.encoder.baseline))},
            sample_of_step=sample_of_step,
            noise_keys=noise_keys(int(random.integers(2**31)), range(size)),
            bin_steps=windows.bin_steps,
        ).counts
        counts = {name: windows.sum(each) for name, each in binned.items()}
        labels = batch["load"], batch["positions_mm"]
        error = output_error(learning, model.map, windows, counts[OUTPUT], *labels)
        load = batch["load"][..., None]
        return Lesson(
            by_window(counts),
            by_window({name: each > 0 for name, each in counts.items()}),
            by_window({OUTPUT: error}),
            float(windows.integral_s(torch.ones_like(load)).mean()),
            (windows.mean(load) >= PRESSED / 2).flatten().numpy(),
        )

    def resting_inputs(self) -> dict[str, Tensor]:
        return {INPUT: self.model.encoder(self.model.encoder.baseline.expand(1, 1, -1)).detach()}


def _excerpt(trial: Mapping[str, Any]) -> dict[str, Any]:
    """The start of the press. The rest of it would cost chip time and teach little more."""
    rate_hz, load = trial["rate_hz"], trial["load"]
    samples = min(max(round(_EXCERPT_S * rate_hz), 1), len(load))
    # A slow press is joined later, so that the excerpt reaches its firm part.
    start = max(
        int(np.argmax(load >= AT_REST)) - round(_BEFORE_PRESS_S * rate_hz),
        int(np.argmax(load >= PRESSED * load.max())) - samples // 2,
    )
    start = min(max(start, 0), len(load) - samples)
    return {**trial, **{key: trial[key][start : start + samples] for key in ("signals", "load")}}
