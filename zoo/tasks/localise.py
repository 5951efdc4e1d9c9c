"""Learn where a skin is pressed."""

import logging
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from _somatozoo.limits import check_memory
from zoo.encoders import SampleHold
from zoo.evaluation.batches import Batch, Batches, batch_rate_hz, needed, offset_removed
from zoo.evaluation.localisation import ScoredPress
from zoo.evaluation.report import Section
from zoo.evaluation.skin_baselines import PressMeans, press_means
from zoo.learning import atlas
from zoo.learning.augmentation import superpose
from zoo.learning.chip_lessons import ChipRecipe, Exercise, Lesson, map_lesson
from zoo.learning.count_rule import count_rule_loss
from zoo.learning.map_objective import Windows, output_error
from zoo.learning.press_survey import PRESSED, survey_presses
from zoo.network import upload
from zoo.network.engines import without_autocast
from zoo.presets.base import INPUT, Plain
from zoo.presets.skin import SkinSettings
from zoo.readouts import SomatotopicMap
from zoo.readouts.skin_map import OUTPUT
from zoo.tasks.base import Task
from zoo.tasks.gradient import GradientTask
from zoo.tasks.presses import PressTask

log = logging.getLogger(__name__)

_BYTES_PER_WEIGHT = 16  # with its gradient and Adam's two moments
_BYTES_PER_NEURON = 2000  # its counts and errors in a batch, roughly


class Localise(PressTask, GradientTask):
    """A press should raise a bump of activity on the map (Ortone et al. 2026)."""

    family = "skin"
    task = "touch localisation"
    settings_type = SkinSettings
    monitor = "mean_error_mm"
    readout_sizes = ("map_neurons",)
    chip_recipe = ChipRecipe(
        updates=200,
        batch_size=24,
        weight_step=0.06,
        on_board=(100, 15),
        maps={OUTPUT: (16.0, 12.0)},  # with faster synapses, single spikes fire the map at rest
    )
    settings: SkinSettings
    readout: SomatotopicMap

    @classmethod
    def for_data(cls, settings: Plain, batches: Batches, seed: int = 0) -> Self:
        parsed, first = SkinSettings.parse(settings, "model"), next(iter(batches))
        needed(first, "positions_mm")
        _check_size(parsed, first["signals"].shape[2])
        data = survey_presses(batches)
        if data.rest_wanders:
            log.warning(
                "the signals start each trial at another level. If the skin is at rest "
                "there, train with --data.remove_offset true"
            )
        layout = parsed.map
        settings = {**settings, "decoder": parsed.decoder.for_presses(data.press_ms).model_dump()}
        grid_mm, spacing_mm = layout.grid_mm(data.corners_mm)
        sizes = {
            "channels": data.pressed.shape[1],
            "rate_hz": batch_rate_hz(first),
            "map_neurons": len(grid_mm),
            "snapshots": not batch_rate_hz(first),
            "knows_rest": data.baseline_is_rest,
            "removes_offset": offset_removed(first),
        }
        task = cls(settings, sizes, seed)
        task.encoder.fit([data.pressed], data.baseline)
        task.readout.place(grid_mm, layout.sigma_spacings * spacing_mm)
        return task

    def note_data(self, data: Any) -> None:
        before = self.provenance.get("data", {}).get("fingerprint")
        super().note_data(data)
        if before != data.fingerprint and not self.settings.recalibrated:
            self.keep_atlas(data)

    def keep_atlas(self, data: Any) -> None:
        """Keep some of the training presses in `provenance`, from which to recalibrate later."""
        trials, rest = np.flatnonzero(data.split == 0), self.encoder.baseline.cpu().numpy()
        self.provenance.pop("atlas", None)
        if len(trials) < atlas.LEAST_PRESSES or self.channels > atlas.MOST_CHANNELS:
            return
        trials = np.random.default_rng(0).permutation(trials)[: atlas.MOST_PRESSES]
        with torch.random.fork_rng(devices=[]):  # a loader draws a seed
            batches = ({**b, "signals": self.admitted(b)} for b in data.loader(np.sort(trials)))
            signals, positions_mm = self.press_means(batches)
        if len(signals) >= atlas.LEAST_PRESSES:
            self.provenance["atlas"] = atlas.Atlas(positions_mm, signals - rest).as_text()

    @staticmethod
    def press_means(batches: Batches) -> PressMeans:
        """Return the mean signals and the place of each trial that has one contact."""
        parts = []
        for batch in batches:
            is_single = (~batch["positions_mm"][..., 0].isnan()).sum(1).numpy() == 1
            parts.append([each[is_single] for each in press_means([batch])])
        return PressMeans(*map(np.concatenate, zip(*parts, strict=True)))

    def has_outputs_of(self, other: Task) -> bool:
        """The other's map serves if it has the same sensors, and covers these presses."""
        if not isinstance(other, Localise) or other.channels != self.channels:
            return False
        ours, theirs = self.readout.positions_mm, other.readout.positions_mm
        beyond_mm = torch.cat([theirs.amin(0) - ours.amin(0), ours.amax(0) - theirs.amax(0)]).max()
        covers = bool(beyond_mm < 2 * other.readout.sigma_mm)
        return covers and other.settings.map.neurons == self.settings.map.neurons

    def training_loss(self, batch: Batch) -> Tensor:
        learning, dt_ms = self.settings.learning, self.network.graph.dt_ms
        rate_hz, knows_rest = batch_rate_hz(batch), self.sizes.get("knows_rest", True)
        batch = {
            **batch,
            "positions_mm": needed(batch, "positions_mm"),
            "signals": self.admitted(batch),
        }
        batch = self.processes.whole_batch(batch, ("signals", "load", "positions_mm"))
        batch["signals"] = upload(batch["signals"], self.encoder.baseline)
        if not rate_hz and knows_rest:
            batch = self._with_a_resting_snapshot(batch)
        sample_of_step = self._training_hold(rate_hz, batch["load"]).sample_of_step(
            batch["load"].shape[1]
        )
        if learning.superposed_fraction and knows_rest:
            amount = learning.superposed_contacts, learning.superposed_fraction
            batch = superpose(batch, self.encoder.baseline, *amount)

        shard = self.processes.shard(len(batch["trial"]))
        with without_autocast(self.device.type):  # rounded currents would move spikes
            currents_pa = self.encoder(batch["signals"][shard.rows], self.held_rate_hz(rate_hz))
        windows = Windows(learning, dt_ms, sample_of_step)
        with torch.set_grad_enabled(learning.rule == "bptt"):
            binned = self.network(
                {INPUT: currents_pa},
                sample_of_step=sample_of_step,
                noise_keys=self.training_noise_keys(batch["trial"][shard.rows]),
                bin_steps=windows.bin_steps,
            ).counts
        counts = {name: windows.sum(each) for name, each in binned.items()}
        load, true_mm = (upload(batch[k], self.encoder.baseline) for k in ("load", "positions_mm"))
        error = output_error(
            learning, self.readout, windows, counts[OUTPUT], load, true_mm, shard.rows
        )

        if learning.rule == "bptt":
            loss = (error * counts[OUTPUT]).sum()
        else:
            inputs_pa = {INPUT: windows.mean(currents_pa)} if currents_pa.requires_grad else {}
            loss = count_rule_loss(
                self.network, OUTPUT, counts, {OUTPUT: error}, inputs_pa, learning.leak
            )
        mean_error, duration_s = error.abs().sum(2).mean(), len(sample_of_step) * dt_ms / 1000
        return self.finish_step(shard.of_sum * loss, mean_error, binned, duration_s, shard)

    def _training_hold(self, rate_hz: float, load: Tensor) -> SampleHold:
        press_ms = self.settings.learning.press_ms
        if press_ms is None:
            return self.hold(rate_hz)
        pressed_samples = (load > PRESSED).sum(1).median().clamp(min=1)
        return self.hold(max(rate_hz, 1000 * int(pressed_samples) / press_ms))

    def _with_a_resting_snapshot(self, batch: Batch) -> dict[str, Tensor]:
        """Snapshots show only presses. One more, of the baseline, teaches silence."""
        rest = {
            "signals": self.encoder.baseline.expand(1, 1, -1),
            "load": torch.zeros_like(batch["load"][:1]),
            "trial": -1 - batch["trial"][:1],
        }
        return {name: torch.cat([each, rest.get(name, each[:1])]) for name, each in batch.items()}

    def chip_lesson(self, exercise: Exercise) -> Lesson:
        return map_lesson(self, self.settings.learning, exercise)

    def report_sections(self, data: Any, scored: list[ScoredPress]) -> list[Section]:
        from zoo.reports.localisation import contacts_section, press_section

        sensors_mm = data.context()["sensor_positions_mm"]
        return [contacts_section(scored, sensors_mm), press_section(self, scored, data)]


def _check_size(settings: SkinSettings, channels: int) -> None:
    afferents = getattr(settings.encoder, "afferents", 2 * channels)
    sizes = {name: each.size or afferents for name, each in settings.network.populations.items()}
    sizes[OUTPUT] = settings.map.neurons
    weights = sum(sizes[each.source] * sizes[each.target] for each in settings.network.projections)
    keys = {OUTPUT: "map.neurons", INPUT: "encoder.afferents"}
    key = keys.get(
        largest := max(sizes, key=lambda name: sizes[name]), f"network.populations.{largest}.size"
    )
    check_memory(
        _BYTES_PER_WEIGHT * weights + _BYTES_PER_NEURON * sum(sizes.values()),
        f"model.{key} is {sizes[largest]:,}, so training",
    )
