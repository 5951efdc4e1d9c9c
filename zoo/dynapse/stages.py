"""The steps of a deployment, for any chip."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from zoo.dynapse.adapter import Adapter, model_on
from zoo.dynapse.chip import Chip
from zoo.dynapse.chip_network import ChipNetwork
from zoo.dynapse.emulator import Emulator
from zoo.dynapse.matching import characterise, match
from zoo.dynapse.power import power_uw
from zoo.dynapse.settings import DeploySettings, Tuning
from zoo.dynapse.tuning import update
from zoo.learning.chip_lessons import Lesson
from zoo.network import Network, noise_keys

if TYPE_CHECKING:
    from zoo.tasks import Task

STAGES = ("float", "float_filtered", "quantised", "chip_before", "chip_after")

_SURVEYED_EXCERPTS = 100
_REST_S = 100  # a resting skin sends a spike only every 20 s or so
_STOCHASTIC_FRACTION = 0.8  # of the updates; the last ones tune the netlist that will be kept

log = logging.getLogger(__name__)


def stage_table(metrics: Mapping[str, Any]) -> list[dict[str, Any]]:
    return [{"stage": stage, **metrics[stage]} for stage in STAGES if stage in metrics]


@dataclass
class Progress:
    """How far fine-tuning has got. With the design's state it is enough to resume."""

    updates: int = -1  # −1 before the neurons are matched
    moments: dict[str, np.ndarray] = field(default_factory=dict)
    start: dict[str, np.ndarray] = field(default_factory=dict)  # the design as it was matched


class Stages:
    """Lowers the model at once. `design` is then changed in place by `adapt`."""

    def __init__(self, model: "Task", data: Any, settings: DeploySettings) -> None:
        self.model, self._data, self._settings = model, data, settings
        self.adapter = Adapter(model, settings)
        self._training = data.train_dataloader()
        survey = self._survey(model.network)
        rates_hz = {
            name: np.sqrt(np.square(counts).mean(0)) / survey.window_s
            for name, counts in survey.counts.items()
        }
        self.design = self.adapter.lower(rates_hz)

    def ideal_chip(self) -> Emulator:
        """No mismatch and no drift, but the noise of the target's settings."""
        settings = self._settings.emulator.model_copy(update={"drift_per_hour": 0.0})
        return Emulator(0, settings.with_mismatch_scale(0))

    def test(self, chip: Chip | None = None) -> dict[str, Any]:
        """The test metrics of the design on a chip or, with none, of the trained model."""
        model = self._on(chip) if chip else self.model
        return model.evaluate(self._data.test_dataloader())

    def quantise(self) -> dict[str, Any]:
        """Retrain on a chip without mismatch. Returns the metrics of the stages so far."""
        metrics = {"float": self.test()}
        if self.adapter.filters:  # to tell the filter's effect from the chip's
            filtered = model_on(self.model, self.model.network, self._settings)
            metrics["float_filtered"] = filtered.evaluate(self._data.test_dataloader())
        log.info("retraining on an emulated chip without mismatch")
        chip = self.ideal_chip()
        self.adapt(chip, self._settings.retraining, stream=0)
        return metrics | {"quantised": self.test(chip)}

    def adapt(
        self,
        chip: Chip,
        tuning: Tuning,
        progress: Progress | None = None,
        after_step: Callable[[], None] = lambda: None,
        stream: int = 1,
    ) -> None:
        """Characterise, match and fine-tune. The tuning is undone if validation finds it worse.

        Another `stream` draws other batches.
        """
        design, progress = self.design, progress or Progress()
        options = {**self.adapter.recipe._asdict(), **tuning.model_dump(exclude_none=True)}
        updates = int(options["updates"])
        if progress.updates < 0:
            match(design, characterise(chip, design))
            design.netlist()
            progress.updates, progress.start = 0, design.state()
            after_step()
        network = ChipNetwork(self.model.network, chip, design.netlist())
        for done in range(progress.updates, updates):
            random = np.random.default_rng([self._settings.seed, stream, done])
            network.configure(
                design.netlist(random if done < _STOCHASTIC_FRACTION * updates else None)
            )
            lesson = self.adapter.lesson(
                network, self._training, int(options["batch_size"]), random
            )
            factor = min((done + 1) / 10, 1) * 0.5 * (1 + math.cos(math.pi * done / updates))
            steps = factor * options["weight_step"], factor * options["threshold_step_hz"]
            update(design, lesson, progress.moments, done, *steps)
            design.netlist()  # settles the slots, so that a resumed run continues exactly
            progress.updates = done + 1
            after_step()
            if progress.updates % max(updates // 5, 1) == 0:
                log.info("  update %d of %d", progress.updates, updates)
        if updates:
            self._undo_if_worse(chip, progress.start)

    def power(self, chip: Chip) -> dict[str, dict[str, float]]:
        """In µW, from the rates on this chip: while there is something to decode, and at rest."""
        netlist = self.design.netlist()
        network = ChipNetwork(self.model.network, chip, netlist)
        survey = self._survey(network)
        active = survey.active if survey.active.any() else ~survey.active
        resting = network(
            self.adapter.resting_inputs(),
            sample_of_step=torch.zeros(round(1000 * _REST_S / network.graph.dt_ms)),
            noise_keys=noise_keys(0, [0]),
        ).counts
        rates_hz = {
            "active": [
                survey.counts[n][active].mean(0) / survey.window_s for n in self.design.sizes
            ],
            "rest": [resting[name][0, 0].numpy() / _REST_S for name in self.design.sizes],
        }
        energies = self._settings.energies
        return {k: power_uw(netlist, np.concatenate(r), energies) for k, r in rates_hz.items()}

    def _survey(self, network: Network) -> Lesson:
        random = np.random.default_rng(self._settings.seed)
        return self.adapter.lesson(network, self._training, _SURVEYED_EXCERPTS, random)

    def _on(self, chip: Chip) -> "Task":
        network = ChipNetwork(self.model.network, chip, self.design.netlist())
        return model_on(self.model, network, self._settings)

    def _undo_if_worse(self, chip: Chip, start: dict[str, np.ndarray]) -> None:
        states, errors, monitor = (start, self.design.state()), [], self.model.monitor
        for state in states:
            self.design.restore(state)
            errors.append(self._on(chip).evaluate(self._data.val_dataloader())[monitor])
        log.info("  validation %s: %.3g matched, %.3g fine-tuned", monitor, *errors)
        worsening = (errors[1] - errors[0]) * (-1 if self.model.higher_is_better else 1)
        if worsening > self.adapter.recipe.validation_noise * errors[0]:
            log.info("  the fine-tuning is undone")
            self.design.restore(start)
