"""How any task meets the chip: its lowering, its lessons, and its readout there."""

import copy
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.checkpoint import Model
from zoo.dynapse.chip_network import ChipNetwork, integrators
from zoo.dynapse.circuit import MEASURED, Circuit
from zoo.dynapse.design import Design
from zoo.dynapse.hardware import MOST_CORE_SPIKES_PER_S
from zoo.dynapse.lowering import lower, slowed
from zoo.dynapse.settings import DeploySettings, Tuning
from zoo.learning.chip_lessons import Exercise, Lesson
from zoo.network import Network
from zoo.readouts import Readout

if TYPE_CHECKING:
    from zoo.tasks import Task

_RATE_STEPS = 8
_FASTEST_HZ = 100.0  # the mean rate up to which a chip's neuron follows its line


def model_on(
    model: Model,
    network: Network,
    settings: DeploySettings,
    off_chip: Mapping[str, np.ndarray] | None = None,
) -> Model:
    """Return a copy of the model that runs this network, with the readout of a deployment.

    `off_chip` are the values of `heard_by` that were tuned to the chip.
    """
    model = copy.deepcopy(model)
    model.network = network
    if model.readout.spatial_filter is not None:
        model.readout.spatial_filter = settings.spatial_filter
    _assign(heard_by(model.readout, network), off_chip or {})
    return model


def heard_by(readout: Readout, network: Network) -> dict[str, Tensor]:
    """Return the trained weights that hear the chip: the readout's and any integrator's."""
    found: dict[str, Tensor] = dict(readout.named_parameters("readout"))
    for name in integrators(network.graph):
        found[f"offsets {name}"] = network.offsets_pa[name]
        found |= {
            each.name: network.weights_pa[each.name] for each in network.layout.incoming[name]
        }
    return {name: each for name, each in found.items() if each.requires_grad}


@torch.no_grad()
def _assign(weights: Mapping[str, Tensor], values: Mapping[str, np.ndarray]) -> None:
    for name, each in values.items():
        weights[name].copy_(torch.from_numpy(each))
        weights[name].grad = None


class Adapter:
    """The population that the encoder drives stays in software, and the others go on the chip."""

    def __init__(
        self, model: "Task", settings: DeploySettings, circuit: Circuit = MEASURED
    ) -> None:
        if model.chip_recipe is None:
            raise InputError(
                f"this model cannot go on DYNAP-SE: its task, {model.task}, trains no synapses, so "
                "there is nothing to put there. Deploy a model that was trained on such data"
            )
        self.model, self.settings, self.recipe = model, settings, model.chip_recipe
        self.circuit = circuit
        self._tutor = copy.deepcopy(model)  # whose readout changes as the chip is tuned
        self.headline = model.validation_metrics[0]  # the metric that reports show first
        # Whether a deployment's readout differs from the model's.
        self.filters = settings.spatial_filter and model.readout.spatial_filter is not None

    def lower(self, survey: Lesson | None = None, slowdown: float = 1) -> Design:
        """`survey` is what the model did on some excerpts, if there is data."""
        network, maps = self.model.network, self.recipe.maps
        rates_hz = windows_hz = None
        if survey:
            window_s, counts = survey.window_s * slowdown, survey.counts.items()
            rates_hz = {name: np.sqrt(np.square(x).mean(0)) / window_s for name, x in counts}
            # A window of a step or two is too short to show a rate.
            joined = math.ceil(_RATE_STEPS * network.graph.dt_ms / 1000 / survey.window_s)
            joined = min(joined, len(survey.active))
            windows_hz = {
                name: x[len(x) % joined :].reshape(-1, joined, x.shape[1]).mean(1) / window_s
                for name, x in counts
            }
        design = lower(
            slowed(network, slowdown) if slowdown != 1 else network,
            [self.model.inputs.population],
            self.settings.scheme,
            rates_hz,
            {name: mask.numpy() for name, mask in network.masks.items()},
            dict.fromkeys(maps, self.settings.map_gain),
            {name: (slowdown * ex_ms, slowdown * in_ms) for name, (ex_ms, in_ms) in maps.items()},
            circuit=self.circuit,
            relays=self.settings.relays and self.circuit.name != "nominal",
            windows_hz=windows_hz,
        )
        weights = heard_by(self.model.readout, network)
        design.off_chip = {name: each.detach().numpy().copy() for name, each in weights.items()}
        return design

    def slowdown(self, survey: Lesson) -> float:
        """Return how many times slower than the signal the chip has to run, to keep up."""
        if self.settings.slowdown or self.circuit.name == "nominal":
            return self.settings.slowdown or 1.0
        spiking = survey.counts.keys() - integrators(self.model.network.graph)
        rates_hz = {n: survey.counts[n][survey.busy].mean(0) / survey.window_s for n in spiking}
        sent_hz = np.sum(rates_hz.pop(self.model.inputs.population, 0))
        fast_hz = np.quantile(np.concatenate([[0], *rates_hz.values()]), 0.9)
        excess = max(fast_hz / _FASTEST_HZ, sent_hz / MOST_CORE_SPIKES_PER_S)
        return float(math.ceil(1.5 * excess)) if excess > 1 else 1.0

    def tuning(self, on_target: bool) -> Tuning:
        """Return the settings of the retraining or the fine-tuning, with the task's defaults."""
        defaults = {key: getattr(self.recipe, key) for key in Tuning.model_fields}
        if on_target and self.recipe.on_board and self.circuit.name != "nominal":
            defaults["updates"], defaults["batch_size"] = self.recipe.on_board
            for key in ("weight_step", "threshold_step_hz"):
                defaults[key] *= self.recipe.on_board_steps
        given = self.settings.tuning if on_target else self.settings.retraining
        return Tuning(**(defaults | given.model_dump(exclude_none=True)))

    def lesson(
        self,
        network: Network,
        loader: Any,
        size: int,
        random: np.random.Generator,
        off_chip: Mapping[str, np.ndarray] | None = None,
    ) -> Lesson:
        """Play `size` short excerpts of the training loader's trials.

        With `off_chip`, those weights hear the chip, and the lesson has their gradients.
        """
        weights = heard_by(self._tutor.readout, network)
        _assign(weights, off_chip or {})
        exercise = Exercise(network, loader, size, random, self.settings.map_gain)
        lesson = self._tutor.chip_lesson(exercise)
        if off_chip is None or not isinstance(network, ChipNetwork):
            return lesson
        errors = dict(lesson.errors)
        of_voltages = {
            name: torch.from_numpy(errors.pop(name)).unflatten(0, (size, -1))
            for name in integrators(network.graph)
            if name in errors
        }
        for name, each in (network.pass_back(of_voltages) if of_voltages else {}).items():
            errors[name] = errors.get(name, 0) + each.flatten(0, 1).numpy()
        gradients = {name: x.grad.numpy() for name, x in weights.items() if x.grad is not None}
        return lesson._replace(errors=errors, gradients=gradients)

    @torch.no_grad()
    def resting_inputs(self) -> dict[str, Tensor]:
        """Return one sample, [1, 1, neuron], of the input when nothing happens."""
        encoder = self.model.encoder
        return {self.model.inputs.population: encoder(encoder.baseline.expand(1, 1, -1))}
