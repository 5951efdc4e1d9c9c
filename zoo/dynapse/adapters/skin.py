"""Skin models: the afferents stay in software, and the map is filtered before it is decoded."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from zoo.dynapse.adapters.base import Adapter, by_window
from zoo.dynapse.design import Design
from zoo.dynapse.lowering import lower
from zoo.dynapse.spatial_filter import FilteredDecoder
from zoo.dynapse.tuning import Lesson
from zoo.models.skin.calibration import AT_REST, PRESSED
from zoo.models.skin.objective import Windows
from zoo.models.skin.settings import INPUT, OUTPUT
from zoo.network import Network, noise_keys

_BEFORE_PRESS_S, _EXCERPT_S = 0.2, 1.2
# The readout looks at the top of the bump, and a wider one averages over more uneven neurons.
_BUMP_WIDENING, _PEAK_EMPHASIS = 1.2, 5
# Of excitation and inhibition. With faster synapses, single input spikes fire the map at rest.
_MAP_TAUS_MS = 16.0, 12.0


class SkinAdapter(Adapter):
    headline = "median_error_mm"
    validation_noise = 0.2  # one missed press in a hundred moves the mean error this much
    tuning: ClassVar[Mapping[str, float]] = {
        "updates": 200,
        "batch_size": 24,
        "weight_step": 0.06,
        "threshold_step_hz": 0.1,
    }

    def lower(self, rates_hz: Mapping[str, np.ndarray] | None = None) -> Design:
        return lower(
            self.model.network,
            [INPUT],
            self.settings.scheme,
            rates_hz,
            gains={OUTPUT: self.settings.map_gain},
            taus_ms={OUTPUT: _MAP_TAUS_MS},
        )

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
        """The trained model runs beside the chip, on the same afferent spikes. It says how
        strongly the map should answer, and what the hidden populations should do."""
        model = self.model
        chosen = random.choice(len(trials), size, replace=size > len(trials))
        batch = default_collate([_excerpt(trials[k]) for k in chosen])
        rate_hz = float(batch["rate_hz"][0]) or 1000 / model.settings.snapshot_ms
        sample_of_step = model.hold(rate_hz).sample_of_step(batch["signals"].shape[1])
        windows = Windows(model.settings.learning, network.graph.dt_ms, sample_of_step)
        inputs = {INPUT: model.encoder(batch["signals"].to(model.encoder.baseline))}
        keys = noise_keys(int(random.integers(2**31)), range(size))

        def count(run: Network) -> dict[str, Tensor]:
            binned = run(
                inputs, sample_of_step=sample_of_step, noise_keys=keys, bin_steps=windows.bin_steps
            ).counts
            return {name: windows.sum(each) for name, each in binned.items()}

        counts, targets = count(network), count(model.network)
        load = windows.mean(batch["load"][..., None])
        bump = model.map.bumps(batch["positions_mm"]).amax(1, keepdim=True)
        peak = self.settings.map_gain * targets[OUTPUT].amax(2, keepdim=True) * (load >= AT_REST)
        targets[OUTPUT] = peak * bump ** (1 / _BUMP_WIDENING**2)
        errors = {name: counts[name] - targets[name] for name in counts}
        errors[OUTPUT] *= 1 + _PEAK_EMPHASIS * bump
        return Lesson(
            by_window(counts),
            by_window({name: counts[name] + targets[name] > 0.5 for name in counts}),
            by_window(errors),
            float(windows.integral_s(torch.ones_like(batch["load"][..., None])).mean()),
            (load >= PRESSED / 2).flatten().numpy(),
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
