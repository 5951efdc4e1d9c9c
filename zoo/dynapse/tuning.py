"""Fine-tuning from a chip's output spikes alone.

With y the spike counts in a window, E the task's error on each count, and m = 1 where a neuron
fires and a small leak where it does not, each neuron is taken for the line that fits its rate:

    ∂/∂w_ji = Σ m_j E_j y_i        ∂/∂threshold = −Σ m_j E_j        E_i = Σ_j m_j w_ji E_j

The last is for populations without an error of their own. Adam moves the shadow weights and
each core's threshold, and with them any trained weights that hear the chip in software.
"""

import numpy as np

from zoo.dynapse.circuit import threshold_range_hz
from zoo.dynapse.design import OFF_CHIP, Design
from zoo.dynapse.hardware import CAM_ENTRIES, CORES
from zoo.dynapse.rounding import LARGE
from zoo.learning.chip_lessons import Lesson

_SILENT_SLOPE = 0.1
_BETAS = 0.9, 0.999
_THRESHOLDS = "core thresholds"  # no population can have this name


def gradients(design: Design, lesson: Lesson) -> dict[str, np.ndarray]:
    """For each layer's weights, and for the cores' thresholds."""
    counts = np.concatenate([lesson.counts[name] for name in design.sizes], 1)
    errors = np.concatenate([lesson.errors.get(n, 0 * lesson.counts[n]) for n in design.sizes], 1)
    hidden = np.repeat([n not in lesson.errors for n in design.sizes], list(design.sizes.values()))
    found, start = {_THRESHOLDS: np.zeros(CORES)}, sum(design.inputs.values())
    for name, layer in design.layers.items():  # an error passes round a loop once
        slope = np.where(lesson.firing[name], np.float32(1), np.float32(_SILENT_SLOPE))
        delta = errors[:, start : start + len(layer.weights)] * slope
        start += len(layer.weights)
        found[name] = (delta.T @ counts[:, layer.senders]) * layer.trainable
        found[_THRESHOLDS] -= np.bincount(layer.cores, delta.sum(0), CORES)
        back = hidden[layer.senders] & (layer.senders >= sum(design.inputs.values()))
        errors[:, layer.senders[back]] += delta @ layer.weights[:, back].astype(np.float32)
    return found | {OFF_CHIP + name: each.ravel() for name, each in lesson.gradients.items()}


def update(
    design: Design,
    lesson: Lesson,
    moments: dict[str, np.ndarray],
    done: int,
    weight_step: float,
    threshold_step_hz: float,
    readout_step: float,
) -> None:
    """One step of Adam, after `done` others. `weight_step` is in units of a large CAM entry."""
    steps = {}
    for key, gradient in gradients(design, lesson).items():
        mean, square = moments.setdefault(key, np.zeros((2, *gradient.shape)))
        mean += (1 - _BETAS[0]) * (gradient - mean)
        square += (1 - _BETAS[1]) * (np.square(gradient) - square)
        size = np.sqrt(square / (1 - _BETAS[1] ** (done + 1)))
        # A synapse that was hardly used has seen mostly noise, and so moves less.
        size += 1e-20 + (0.3 * size.mean(-1, keepdims=True) if size.ndim == 2 and size.size else 0)
        steps[key] = mean / (1 - _BETAS[0] ** (done + 1)) / size

    for name in lesson.gradients:
        values = design.off_chip[name]
        values -= (
            readout_step
            * np.sqrt(np.square(values).mean())
            * steps[OFF_CHIP + name].reshape(values.shape)
        )
    design.thresholds_hz -= threshold_step_hz * steps[_THRESHOLDS]
    for name, layer in design.layers.items():
        excitation, inhibition = (layer.efficacies[:, kind, None] for kind in LARGE)
        unit = layer.core.efficacies[list(LARGE)]
        inhibits = ~layer.may_excite | (layer.weights < 0)
        weights = layer.weights - weight_step * np.where(inhibits, unit[1], unit[0]) * steps[name]
        # Shadow weights stay within what the CAM can express.
        weights = weights.clip(
            -design.most_entries * inhibition * layer.may_inhibit,
            design.most_entries * excitation * layer.may_excite,
        )
        entries = np.where(weights < 0, -weights / inhibition, weights / excitation).sum(1)
        layer.weights = weights / np.maximum(entries / CAM_ENTRIES, 1)[:, None]
        highest_hz = threshold_range_hz(layer.core.refractory_ms)[1]
        design.thresholds_hz[layer.cores] = design.thresholds_hz[layer.cores].clip(max=highest_hz)
