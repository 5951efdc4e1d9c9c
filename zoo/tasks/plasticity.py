"""Learn a map of the skin without labels and without an optimiser."""

import logging
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.evaluation.batches import Batch, Batches, batch_rate_hz, offset_removed, unpadded
from zoo.evaluation.localisation import ScoredPress, press_start
from zoo.evaluation.report import Section
from zoo.learning.calcium import DT_MS, Synapses, respond, torch_threads
from zoo.learning.chip_lessons import ChipRecipe, Exercise, Lesson, map_lesson
from zoo.learning.map_objective import MapLearning
from zoo.learning.press_survey import survey_presses
from zoo.models import ModelState
from zoo.network.fused import can_fuse
from zoo.presets.base import INPUT, Plain
from zoo.presets.cuneate import PROJECTION, CuneateSettings
from zoo.presets.cuneate_fields import seed_weights
from zoo.readouts.skin_map import OUTPUT
from zoo.tasks.base import Task
from zoo.tasks.presses import PressTask

log = logging.getLogger(__name__)

_LEAD_STEPS = 10  # a presentation begins this long before its press
_TRACE_EVERY = 10  # presentations
_MEMBRANE = "membrane."  # batch keys that carry the authors' constants


class Plasticity(PressTask):
    """Calcium shapes the cuneate neurons' receptive fields (da Costa et al. 2025).

    `synapses` holds the plastic weights. The network's own weights follow from them, and are
    conductances in nS. Wherever signals go in, recorded afferent spikes may go in their place:
    [time, afferent] zeros and ones at 1 kHz.
    """

    family = "cuneate"
    task = "touch localisation, learned without labels"
    settings_type = CuneateSettings
    monitor = ""  # keep the last epoch: to choose the best would take labels
    chip_recipe = ChipRecipe(updates=40, batch_size=8, weight_step=0.06)
    settings: CuneateSettings
    sensors_mm: Tensor  # [channel, 2]
    radius_mm: Tensor  # of the seeded receptive fields

    def __init__(self, settings: Plain, sizes: Plain, seed: int = 0) -> None:
        super().__init__(settings, sizes, seed)
        self.automatic_optimization = False
        self.synapses = Synapses(
            self.settings.plasticity, self.encoder.afferents, self.readout.neurons
        )
        self.register_buffer("sensors_mm", torch.zeros(self.channels, 2))
        self.register_buffer("radius_mm", torch.ones(()))
        # Rows of: presentations, each kind of afferent's mean weight, the mean inhibition.
        self.weight_trace: list[list[float]] = []
        self._epoch_values: list[dict[str, Tensor]] = []

    @classmethod
    def for_data(cls, settings: Plain, batches: Batches, seed: int = 0) -> Self:
        first = next(iter(batches))
        if "sensor_positions_mm" not in first:
            raise InputError(
                "the cuneate network builds its receptive fields from where the sensors are, and "
                "this data does not say. Add an array 'sensor_positions_mm' [channel, 2], or "
                "train a skin config, which needs none"
            )
        sensors_mm = first["sensor_positions_mm"][0].double().numpy()
        from_file = any(name.startswith(_MEMBRANE) for name in first)
        sizes: dict[str, Any] = {"channels": len(sensors_mm), "constants_from_file": from_file}
        sizes |= {"rate_hz": batch_rate_hz(first), "removes_offset": offset_removed(first)}
        task = cls(_with_membrane(settings, first), sizes, seed)
        centres_mm = task.settings.fields.centres_mm(sensors_mm)
        task.sensors_mm.copy_(torch.from_numpy(sensors_mm))
        task.readout.positions_mm.copy_(torch.from_numpy(centres_mm))
        task.radius_mm.fill_(task.settings.fields.radius_mm(sensors_mm))
        if not task.are_afferent_spikes(first["signals"]):
            unknown = {"positions_mm": torch.full((1, 1, 2), torch.nan)}
            data = survey_presses({**batch, **unknown} for batch in batches)
            task.encoder.fit([data.pressed], data.baseline)
        return task.reseed()

    def reseed(self) -> Self:
        """Go back to the weights before learning, in place."""
        seeds = torch.from_numpy(self._seed_weights())
        fresh = Synapses(self.settings.plasticity, *self.synapses.excitatory.shape)
        fresh.excitatory.copy_(seeds.repeat(len(self.settings.encoder.kinds), 1))
        self.synapses.load_state_dict(fresh.state_dict())
        self.weight_trace = []
        self.connect()
        self._trace()
        return self

    def connect(self) -> None:
        """Make the network's weights follow `synapses`. Due after any change to those."""
        self.network.weights_pa[PROJECTION].copy_(self.settings.synapse_ns * self.synapses.net)

    def has_outputs_of(self, other: Task) -> bool:
        same = isinstance(other, Plasticity) and self.settings.fields == other.settings.fields
        return same and torch.equal(self.sensors_mm, other.get_buffer("sensors_mm"))

    def carry_on_from(self, trained: Task) -> None:
        if not (isinstance(trained, Plasticity) and self.has_outputs_of(trained)):
            raise InputError(
                "receptive fields belong to one layout of sensors; train anew for this"
            )
        self.synapses.load_state_dict(trained.synapses.state_dict())
        self.weight_trace = list(trained.weight_trace)
        self.connect()

    def _seed_weights(self) -> np.ndarray:
        centres_mm = self.readout.positions_mm.cpu().numpy()
        seeds = seed_weights(centres_mm, self.known_sensors_mm(), float(self.radius_mm))
        return seeds**self.settings.fields.falloff

    def known_sensors_mm(self) -> np.ndarray:
        return self.sensors_mm.cpu().numpy()

    def needs_multitouch(self, batch: Batch) -> bool:
        if not batch["positions_mm"][:, 1:].isnan().all():
            raise InputError(
                "a trial has several contact positions, and the centroid is scored against one. "
                "For pairs, see `somatozoo study cuneate-two-point`"
            )
        return False

    def chip_lesson(self, exercise: Exercise) -> Lesson:
        """The chip has no plasticity, so it learns to imitate the network as that now is."""
        return map_lesson(self, MapLearning(), exercise)

    def configure_optimizers(self) -> None:
        if self.trainer.world_size > 1:
            raise InputError(
                "the cuneate network learns from one press after another, so it trains in one "
                "process, which uses all threads; leave trainer.devices at 1"
            )

    def training_step(self, batch: Batch, batch_index: int) -> None:
        batch = self.as_batch(batch, batch_index)
        rate_hz = self.held_rate_hz(batch_rate_hz(batch))
        # All threads go to the neurons. PyTorch's own would spin beside them between its calls.
        with torch_threads(1) as threads:
            for signals, load in zip(unpadded(batch), unpadded(batch, "load"), strict=True):
                self.present(self._presentation(signals, load, rate_hz), threads)
        if self.is_running:  # there is no optimiser, but Lightning counts its steps
            self.optimizers().step()  # type: ignore[union-attr]

    def _presentation(self, signals: Tensor, load: Tensor, rate_hz: float) -> Tensor:
        """The afferents' [step, afferent] spikes from just before the press."""
        hold = self.hold(rate_hz)
        start = max(hold.steps(press_start(load)) - _LEAD_STEPS, 0)
        stop = start + self.settings.plasticity.presentation_ms
        state = ModelState(offset=torch.zeros(()) if len(signals) == 1 else None)
        signals, state = self.admit(signals[None].to(self.sensors_mm), state, rate_hz)
        network, inputs, steps, _ = self.drive(signals, state, rate_hz)
        if network is not self.network:
            return inputs[INPUT][0, start:stop]
        run = network.alone(INPUT)(inputs, sample_of_step=steps[:stop], bin_steps=1)
        return run.counts[INPUT][0, start:]

    @torch.no_grad()
    def present(self, spikes: Tensor, threads: int = 1) -> Tensor:
        """Learn from [step, afferent] spikes, and return each cuneate neuron's spike count."""
        network, neuron = self.network, self.settings.neuron
        current_pa = network.offsets_pa[OUTPUT] + network.graph.populations[OUTPUT].bias_pa
        weights_ns = network.effective_weights_pa()[PROJECTION].detach()
        fused = network.backend != "pure" and can_fuse(weights_ns)
        response = respond(neuron, weights_ns, current_pa, spikes, fused, threads)
        self.synapses.learn(spikes, response)
        self.connect()

        duration_s = len(spikes) * DT_MS / 1000
        values = {
            f"rate_hz/{INPUT}": spikes.sum(0).mean() / duration_s,
            f"rate_hz/{OUTPUT}": response.counts.mean() / duration_s,
            "train/excitation": self.synapses.excitatory.mean(),
            "train/inhibition": self.synapses.inhibitory.mean(),
        }
        self._epoch_values.append(values)
        if self.synapses.presentations % _TRACE_EVERY == 0:
            self._trace()
        return response.counts

    def _trace(self) -> None:
        synapses = self.synapses
        by_kind = synapses.excitatory.reshape(len(self.settings.encoder.kinds), -1).mean(1)
        row = [synapses.presentations, *by_kind, synapses.inhibitory.mean()]
        self.weight_trace.append([float(value) for value in row])

    def on_train_epoch_start(self) -> None:
        self._epoch_values = []

    def epoch_so_far(self) -> dict[str, Any]:
        return {"values": self._epoch_values}

    def resume_epoch(self, so_far: dict[str, Any]) -> None:
        self._epoch_values = list(so_far["values"])

    def on_train_epoch_end(self) -> None:
        values = self._epoch_values
        means = {
            name: sum(each[name] for each in values) / len(values) for name in (values or [{}])[0]
        }
        self.log_dict(means)
        if means.get(f"rate_hz/{OUTPUT}") == 0:
            log.warning("no cuneate neuron fired in training; raise model.encoder.nm_per_unit")

    @property
    def caveat(self) -> str:
        """A sentence for reports, on where the membrane's constants are from."""
        if self.sizes.get("constants_from_file"):
            return "The membrane constants were read from a file."
        return "The bundled membrane constants are stand-ins, so this does not reproduce the paper."

    def learning_sections(self) -> list[Section]:
        """Return the figures of the weights and the receptive fields."""
        from zoo.reports.plasticity import fields_section, weights_section

        own, weights = self.settings, self.synapses.excitatory.cpu().numpy()
        slow = weights.reshape(-1, self.channels, weights.shape[1])[: len(own.encoder.slow_gains)]
        stages = {"seed": self._seed_weights(), "learned": slow.mean(0)}
        places_mm = self.known_sensors_mm(), self.readout.positions_mm.cpu().numpy()
        return [
            weights_section(self.weight_trace, own.encoder.kinds, weights),
            fields_section(stages, *places_mm, own.fields.grid),
        ]

    def report_sections(self, data: Any, scored: list[ScoredPress]) -> list[Section]:
        from zoo.reports.localisation import contacts_section

        labelled = [each for each in scored if len(each.true_mm)]
        found = (
            [contacts_section(labelled, self.known_sensors_mm(), self.caveat)] if labelled else []
        )
        return found + self.learning_sections()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["somatozoo"]["weight_trace"] = self.weight_trace

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.weight_trace = list(checkpoint["somatozoo"]["weight_trace"])


def _with_membrane(settings: Plain, batch: Batch) -> Mapping[str, Any]:
    """The settings, with whatever membrane constants came with the data."""
    given = {
        name.removeprefix(_MEMBRANE): float(values[0])
        for name, values in batch.items()
        if name.startswith(_MEMBRANE)
    }
    if given:
        log.info("the cuneate neuron takes its constants from the data's file")
    merged = CuneateSettings.parse(settings, "model").model_dump(mode="json")
    merged["network"]["populations"][OUTPUT]["neuron"] |= given
    return merged
