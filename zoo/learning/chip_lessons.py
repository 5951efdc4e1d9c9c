"""What a task makes of the spikes that a chip returns, so that the chip can be fine-tuned."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from zoo.learning.map_objective import MapLearning, Windows
from zoo.learning.press_survey import AT_REST, PRESSED
from zoo.models import ModelState, SpikingModel
from zoo.network import Network, noise_keys
from zoo.readouts import SomatotopicMap
from zoo.readouts.skin_map import OUTPUT

_NEAR_BINS = 2  # a bin is too short to tell whether a neuron is firing
_BEFORE_PRESS_S, _EXCERPT_S = 0.2, 1.2
# The readout looks at the top of the bump, and a wider one averages over more uneven neurons.
_BUMP_WIDENING, _PEAK_EMPHASIS = 1.2, 5


class ChipRecipe(NamedTuple):
    """A task's defaults for a deployment."""

    updates: int
    batch_size: int
    weight_step: float
    threshold_step_hz: float = 0.1
    readout_step: float = 0.04
    # The (updates, batch size) on the target chip, whose time is dear, if not the retraining's.
    on_board: tuple[int, int] | None = None
    on_board_steps: float = 1.0  # how many times larger the chip's steps are in those few updates
    # The maps of the skin, with their excitatory and inhibitory time constants on the chip.
    maps: Mapping[str, tuple[float, float]] = {}


class Exercise(NamedTuple):
    """What a task is asked to play: `size` short excerpts of the loader's trials."""

    network: Network
    loader: Any
    size: int
    random: np.random.Generator
    map_gain: float  # how many times faster a map of the skin is to fire than in the model

    def trials(self) -> list[Any]:
        known = len(self.loader.dataset)
        chosen = self.random.choice(known, self.size, replace=self.size > known)
        return [self.loader.dataset[k] for k in chosen]

    def noise_keys(self) -> Tensor:
        return noise_keys(int(self.random.integers(2**31)), range(self.size))


class Lesson(NamedTuple):
    """What one batch of trials showed. Arrays are [window, neuron], by population."""

    counts: Mapping[str, np.ndarray]
    firing: Mapping[str, np.ndarray]
    errors: Mapping[str, np.ndarray]  # the objective's derivative by some populations' counts
    window_s: float
    active: np.ndarray  # [window]: whether there was something to decode
    gradients: Mapping[str, np.ndarray] = {}  # of the weights that hear the chip in software

    @property
    def busy(self) -> np.ndarray:
        """[window]: the active windows, or all if there are none."""
        return self.active if self.active.any() else ~self.active


def _by_window(values: Mapping[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: each.detach().flatten(0, 1).numpy() for name, each in values.items()}


def lesson_from_loss(
    counts: Mapping[str, Tensor],
    outputs: Sequence[str],
    loss: Callable[[Mapping[str, Tensor]], Tensor],
    bin_s: float,
    active: Tensor,
) -> Lesson:
    """Return the lesson of a task's own loss, a function of the `outputs` populations' counts.

    `counts` are [batch, bin, neuron] for every population, and `active` is [batch, bin].
    A trained readout is left with the loss's gradient.
    """
    leaves = {name: counts[name].clone().requires_grad_() for name in outputs}
    with torch.enable_grad():
        loss(leaves).backward()
    errors = {name: torch.zeros_like(x) if x.grad is None else x.grad for name, x in leaves.items()}
    nearby = torch.nn.MaxPool1d(2 * _NEAR_BINS + 1, 1, _NEAR_BINS)
    return Lesson(
        _by_window(counts),
        _by_window({name: nearby(each.mT).mT > 0 for name, each in counts.items()}),
        _by_window(errors),
        bin_s,
        active.flatten().numpy(),
    )


@torch.no_grad()
def map_lesson(model: SpikingModel, learning: MapLearning, exercise: Exercise) -> Lesson:
    """Play the start of some presses to the chip, and to the trained model beside it.

    The model says how strongly the map should answer, and what the hidden populations should do.
    A map that was learned without labels simply imitates the model's.
    """
    batch = default_collate([_excerpt(trial) for trial in exercise.trials()])
    rate_hz = model.held_rate_hz(float(batch["rate_hz"][0]))
    _, inputs, sample_of_step, _ = model.drive(batch["signals"], ModelState(), rate_hz)
    windows = Windows(learning, model.readout.dt_ms, sample_of_step)
    keys = exercise.noise_keys()

    def count(run: Network) -> dict[str, Tensor]:
        binned = run(
            inputs, sample_of_step=sample_of_step, noise_keys=keys, bin_steps=windows.bin_steps
        ).counts
        return {name: windows.sum(each) for name, each in binned.items()}

    counts = count(exercise.network)
    targets = dict(counts) if exercise.network is model.network else count(model.network)
    load = windows.mean(batch["load"][..., None])
    emphasis = dict.fromkeys(counts, torch.ones(()))
    if isinstance(skin_map := model.readout, SomatotopicMap):
        bump = skin_map.bumps(batch["positions_mm"]).amax(1, keepdim=True)
        peak = exercise.map_gain * targets[OUTPUT].amax(2, keepdim=True) * (load >= AT_REST)
        targets[OUTPUT] = peak * bump ** (1 / _BUMP_WIDENING**2)
        emphasis[OUTPUT] = 1 + _PEAK_EMPHASIS * bump
    errors = {name: (counts[name] - targets[name]) * emphasis[name] for name in counts}
    return Lesson(
        _by_window(counts),
        _by_window({name: counts[name] + targets[name] > 0.5 for name in counts}),
        _by_window(errors),
        float(windows.integral_s(torch.ones_like(batch["load"][..., None])).mean()),
        (load >= PRESSED / 2).flatten().numpy(),
    )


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
