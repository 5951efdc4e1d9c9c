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
from zoo.dynapse.circuit import MEASURED, Circuit
from zoo.dynapse.comparison import Comparison, compare, watching
from zoo.dynapse.emulator import Emulator
from zoo.dynapse.health import probed_faults, relay_faults, running_faults
from zoo.dynapse.losses import single_steps
from zoo.dynapse.matching import characterise, match
from zoo.dynapse.metering import Metered, SilentChip
from zoo.dynapse.power import power_uw
from zoo.dynapse.settings import DeploySettings, Tuning
from zoo.dynapse.tuning import update
from zoo.learning.chip_lessons import Lesson
from zoo.network import Network, noise_keys

if TYPE_CHECKING:
    from zoo.tasks import Task

STAGES = ("float", "float_filtered", "lowered", "quantised", "chip_before", "chip_after")

_SURVEYED_EXCERPTS = 100
_REHEARSED_LESSONS = 3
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
    warnings: list[str] = field(default_factory=list)


class Stages:
    """Lowers the model at once. `design` is then changed in place by `adapt`."""

    def __init__(
        self, model: "Task", data: Any, settings: DeploySettings, circuit: Circuit = MEASURED
    ) -> None:
        self.model, self._data, self._settings = model, data, settings
        self.adapter = Adapter(model, settings, circuit)
        self._training = data.train_dataloader()
        self._in_model = self._survey(model.network)
        self.slowdown = self.adapter.slowdown(self._in_model)
        self.design = self.adapter.lower(self._in_model, self.slowdown)

    def test(self, chip: Chip) -> dict[str, Any]:
        """Return the test metrics of the design on a chip."""
        return self._evaluate(self._on(chip), self._data.test_dataloader())

    def test_and_watch(self, chip: Chip) -> tuple[dict[str, Any], Comparison]:
        """Like `test`, but also return the first trial as the model and the chip saw it."""
        network = self._on(chip)
        with watching(network) as first_run:
            metrics = self._evaluate(network, self._data.test_dataloader())
        return metrics, compare(
            self._with(self.model.network), self._with(network).readout, first_run
        )

    def quantise(self) -> dict[str, Any]:
        """Retrain on a chip without mismatch. Returns the metrics of the stages so far."""
        test, headline = self._data.test_dataloader(), self.adapter.headline
        metrics = {"float": self.model.evaluate(test)}
        if self.adapter.filters:  # to tell the filter's effect from the chip's
            metrics["float_filtered"] = self._evaluate(self.model.network, test)
        log.info("measuring what each step of the lowering costs")
        # No mismatch, drift or bias error, but the noise of the target's settings.
        flawless = {"drift_per_hour": 0.0, "bias_error": 1.0}
        ideal = self._settings.emulator.model_copy(update=flawless).with_mismatch_scale(0)
        metrics["single_steps"] = {
            step: None if network is None else self._evaluate(network, test)[headline]
            for step, network in single_steps(self.model.network, self.design, ideal, self.slowdown)
        }
        metrics["lowered"] = self.test(Emulator(0, ideal))
        log.info("retraining on an emulated chip without mismatch")
        chip = Emulator(0, ideal)
        self.adapt(chip, self.adapter.tuning(on_target=False), stream=0)
        return metrics | {"quantised": self.test(chip)}

    def adapt(
        self,
        chip: Chip,
        tuning: Tuning,
        progress: Progress | None = None,
        after_step: Callable[[], None] = lambda: None,
        stream: int = 1,
    ) -> dict[str, Any]:
        """Characterise, match and fine-tune. The tuning is undone if validation finds it worse.

        `stream` 0 is the retraining, which draws other batches. Returns the validation metric at
        the start and at the end, if there were any updates.
        """
        design, progress = self.design, progress or Progress()
        options = {**self.adapter.recipe._asdict(), **tuning.model_dump(exclude_none=True)}
        updates = int(options["updates"])
        if progress.updates < 0:
            measured = characterise(chip, design)
            progress.warnings = probed_faults(design, measured)
            match(design, measured)
            progress.warnings += relay_faults(chip, design.netlist())
            for warning in progress.warnings:
                log.warning(warning)
            progress.updates, progress.start = 0, design.state()
            after_step()
        network = self._on(chip)
        for done in range(progress.updates, updates):
            random = np.random.default_rng([self._settings.seed, stream, done])
            network.configure(
                design.netlist(random if done < _STOCHASTIC_FRACTION * updates else None)
            )
            lesson = self.adapter.lesson(
                network, self._training, int(options["batch_size"]), random, design.off_chip
            )
            factor = min((done + 1) / 10, 1) * 0.5 * (1 + math.cos(math.pi * done / updates))
            steps = (
                factor * options[key]
                for key in ("weight_step", "threshold_step_hz", "readout_step")
            )
            update(design, lesson, progress.moments, done, *steps)
            design.netlist()  # settles the slots, so that a resumed run continues exactly
            progress.updates = done + 1
            after_step()
            if progress.updates % max(updates // 5, 1) == 0:
                log.info("  update %d of %d", progress.updates, updates)
        return self._undo_if_worse(chip, progress.start) if updates else {}

    def power_and_faults(self, chip: Chip) -> tuple[dict[str, dict[str, float]], list[str]]:
        """Return the power in µW, with something to decode and at rest, and any cores' faults."""
        netlist, network = self.design.netlist(), self._on(chip)
        survey = self._survey(network)
        resting = network(
            self.adapter.resting_inputs(),
            sample_of_step=torch.zeros(round(1000 * _REST_S / self.slowdown / network.graph.dt_ms)),
            noise_keys=noise_keys(0, [0]),
        ).counts
        # Relays, which come last, fire as their generators do.
        senders = [*self.design.sizes, *(self.design.inputs if len(self.design.relays) else ())]
        window_s = survey.window_s * self.slowdown
        rates_hz = {
            "active": [survey.counts[name][survey.busy].mean(0) / window_s for name in senders],
            "rest": [resting[name][0, 0].numpy() / _REST_S for name in senders],
        }
        energies = self._settings.energies
        power = {k: power_uw(netlist, np.concatenate(r), energies) for k, r in rates_hz.items()}
        return power, running_faults(self.design, survey, self._in_model, self.slowdown)

    def rehearse(self, tuning: Tuning, done: int) -> tuple[dict[str, float], float]:
        """Go through what is left after `done` updates, on a chip that never fires.

        Returns a board's seconds for the tuning and for the tests, and the headline metric.
        """
        assert tuning.updates is not None and tuning.batch_size is not None

        def seconds(step: Callable[[Chip], object]) -> float:
            step(chip := Metered(SilentChip()))
            return chip.board_seconds["total"]

        def lessons(chip: Chip, size: int = tuning.batch_size) -> None:
            network, random = self._on(chip), np.random.default_rng(0)
            for _ in range(_REHEARSED_LESSONS):
                self.adapter.lesson(network, self._training, size, random)

        before = self.design.state()
        tuning_s = seconds(lambda chip: characterise(chip, self.design)) if done < 0 else 0.0
        if tuning.updates:
            tuning_s += (tuning.updates - max(done, 0)) * seconds(lessons) / _REHEARSED_LESSONS
            tuning_s += 2 * seconds(self._validate)
        without_chip: dict[str, Any] = {}
        testing_s = (1 + (done < 0)) * seconds(lambda chip: without_chip.update(self.test(chip)))
        testing_s += seconds(self.power_and_faults)
        self.design.restore(before)  # making a netlist settles its slots
        return {"tuning": tuning_s, "testing": testing_s}, without_chip[self.adapter.headline]

    def _survey(self, network: Network) -> Lesson:
        random = np.random.default_rng(self._settings.seed)
        return self.adapter.lesson(network, self._training, _SURVEYED_EXCERPTS, random)

    def _on(self, chip: Chip) -> ChipNetwork:
        return ChipNetwork(self.model.network, chip, self.design.netlist(), self.slowdown)

    def _with(self, network: Network) -> "Task":
        off_chip = self.design.off_chip if isinstance(network, ChipNetwork) else None
        return model_on(self.model, network, self._settings, off_chip)

    def _evaluate(self, network: Network, loader: Any) -> dict[str, Any]:
        return self._with(network).evaluate(loader)

    def _validate(self, chip: Chip) -> tuple[str, float]:
        return self._with(self._on(chip)).chip_score(self._data.val_dataloader())

    def _undo_if_worse(self, chip: Chip, start: dict[str, np.ndarray]) -> dict[str, Any]:
        scores = []
        for state in (start, self.design.state()):
            self.design.restore(state)
            scores.append(self._validate(chip))
        (metric, before), (_, after) = scores
        log.info("  validation %s: %.3g matched, %.3g fine-tuned", metric, before, after)
        if undone := not (after >= before if self.model.higher_is_better else after <= before):
            log.info("  the fine-tuning is undone, and the matching of neurons stays")
            self.design.restore(start)
        return {
            "metric": metric,
            "before": before,
            "after": before if undone else after,
            "undone": undone,
        }
