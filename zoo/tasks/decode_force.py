"""Learn each finger's force from the spikes of motor units."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from _somatozoo.events import Events
from zoo.encoders.motor_units import match_units, warn_of_unproven_units
from zoo.evaluation.batches import Batch, Batches, needed
from zoo.evaluation.force_baselines import BASELINES, LinearBaselines, features
from zoo.evaluation.regression import SPIKING, ScoredEstimates, errors
from zoo.evaluation.report import Section
from zoo.evaluation.response import median_response, step_response_ms
from zoo.learning.chip_lessons import ChipRecipe, Exercise, Lesson, lesson_from_loss
from zoo.learning.contractions import Contraction, draw_windows
from zoo.models import Stream
from zoo.network import upload
from zoo.presets.base import Plain
from zoo.presets.force import INHIBITION, ForceSettings
from zoo.presets.force_wiring import UNITS, plan, unit_weights, units_of_fingers
from zoo.readouts.force import FRAME_S, ForceReadout
from zoo.tasks.base import Task
from zoo.tasks.gradient import GradientTask

_LEAST_FORCE = 0.1  # of the peak; below it, a chip's power counts as that of rest


class DecodeForce(GradientTask):
    """Each population's rate should follow the force in its direction (Baracat et al. 2025).

    A batch is one contraction, as spike times and force.
    """

    family = "force"
    task = "force from motor units"
    settings_type = ForceSettings
    validation_metrics = ("rmse_pct_mvc",)
    monitor = "rmse_pct_mvc"
    readout_sizes = ("routes", "peak_pct_mvc", "weight_scale", "population_gains")
    chip_recipe = ChipRecipe(
        updates=150, batch_size=10, weight_step=0.05, on_board=(60, 8), on_board_steps=5
    )
    settings: ForceSettings
    readout: ForceReadout

    def __init__(self, settings: Plain, sizes: Plain, seed: int = 0) -> None:
        super().__init__(settings, sizes, seed)
        self.unit_ids: list[str] = list(sizes["unit_ids"])  # the columns of `predict`
        self.fingers: list[str] = list(sizes["fingers"])
        self.baselines = LinearBaselines(len(self.unit_ids), len(self.fingers))
        self._count_synapses(np.random.default_rng(seed))

    @classmethod
    def for_data(cls, settings: Plain, batches: Batches, seed: int = 0) -> Self:
        needed(first := next(iter(batches)), "force_pct_mvc")
        trials = [as_contraction(each, first["layout"]) for each in distinct_trials(batches)]
        return cls.for_contractions(settings, trials, first["layout"], seed)

    @classmethod
    def for_contractions(
        cls, settings: Plain, trials: list[Contraction], layout: Plain, seed: int
    ) -> Self:
        """Return an untrained task for the units and fingers of `layout`."""
        # The baselines stop no training early, so they learn from the validation blocks too.
        inputs = np.concatenate([features(each.spikes, each.frames) for each in trials], 1)
        force = np.concatenate([each.labels()[0] for each in trials])
        sizes = {"rate_hz": trials[0].force_rate_hz, **layout, **plan(layout, inputs[0], force)}
        task = cls(settings, sizes, seed)
        task.baselines.fit(inputs, force, units_of_fingers(layout))
        return task

    def has_outputs_of(self, other: Task) -> bool:
        """Which unit reaches which finger goes with the readout, so the units must be the same."""
        same = (self.sizes[key] == other.sizes.get(key) for key in ("unit_ids", "unit_set"))
        return super().has_outputs_of(other) and all(same)

    def carry_on_from(self, trained: Task) -> None:
        if not self.has_outputs_of(trained):  # weights from other units would be no start at all
            first = self.settings.assemble(self.sizes, self.seed).network.weights_pa
            for name in (name for name in first if name.startswith(f"{UNITS}->")):
                self.network.weights_pa[name].data.copy_(first[name])
        self.constrain()

    def contraction(self, batch: Batch) -> Contraction:
        """Return a batch with its units and fingers in the model's order, or refuse other units."""
        return as_contraction(batch, self.sizes)

    def recordings(self, batch: Batch) -> list[tuple[Any, float]]:
        return [(self.contraction(batch).spikes, self._step_hz)]

    def constrain(self) -> None:
        super().constrain()
        if any(each.requires_grad for each in self.network.weights_pa.values()):
            self._count_synapses(self._random(0))

    @torch.no_grad()
    def _count_synapses(self, random: np.random.Generator) -> None:
        """Round the weights from the units to whole synapses, if the settings ask for that."""
        if synapses := self.settings.synapses:
            for weights, scale in unit_weights(self.network, self.sizes).items():
                synapse_pa, most = scale * synapses.weight_pa, synapses.most
                counts = round_stochastically(weights / synapse_pa, random)
                weights.data.copy_(counts.clamp(-most, most) * synapse_pa)

    def loss(self, counts: Mapping[str, Tensor], force_pct_mvc: Tensor, scored: Tensor) -> Tensor:
        """Return the mean squared error, in Hz², of each population's rate against its direction.

        `counts` are [batch, frame, neuron], the force is [batch, frame, finger], and `scored`
        is [batch, frame]. Rates start at their targets, so a window need not start at rest.
        """
        squares = []
        for name in self.readout.populations:
            target_hz = self.readout.target_hz(name, upload(force_pct_mvc, counts[name]))
            rate_hz = self.readout.rate_hz(counts[name], target_hz[:, 0])
            squares.append((rate_hz - target_hz).square().mean(2) * upload(scored, rate_hz))
        return torch.stack(squares).sum() / max(int(scored.sum()), 1)

    def _random(self, *stream: int) -> np.random.Generator:
        """A function of the update's number, so that a resumed run draws the same."""
        return np.random.default_rng([self.seed, self.update_number, *stream])

    def training_loss(self, batch: Batch) -> Tensor:
        learning, dt_ms = self.settings.learning, self.network.graph.dt_ms
        # Every process has the same trial and draws all the windows, and then runs its shard.
        number, random = int(batch["windows"]) * self.processes.number, self._random(1, 0)
        windows = draw_windows(self.contraction(batch), number, learning, dt_ms, random)
        keys = self.training_noise_keys(torch.from_numpy(random.integers(2**31, size=number)))
        shard = self.processes.shard(number)
        spikes, force_pct_mvc, scored = (each[shard.rows] for each in windows)
        # As in the paper, the extensors inhibit the flexors only at inference.
        silenced = {
            f"weights_pa.{each.name}": torch.zeros_like(self.network.weights_pa[each.name])
            for each in self.network.graph.projections
            if each.name == INHIBITION and not each.train_weights
        }
        options = {
            "noise_keys": keys[shard.rows],
            "bin_steps": self.settings.frame_steps,
            "observe": [name for name in self.network.graph.populations if name != UNITS],
        }
        counts = torch.func.functional_call(self.network, silenced, {UNITS: spikes}, options).counts
        own_frames = int(scored.sum()) / max(int(windows.scored.sum()), 1)
        loss = shard.of_sum * own_frames * self.loss(counts, force_pct_mvc, scored)
        error = self.processes.mean(loss).sqrt() * self.readout.pct_mvc_per_hz
        return self.finish_step(loss, error, counts, learning.window_s, shard)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimiser, scales = super().configure_optimizers(), unit_weights(self.network, self.sizes)
        for group in optimiser.param_groups:
            group["lr"] = group["full_lr"] = group["lr"] * scales.get(group["params"][0], 1)
        return optimiser

    def score(self, batches: Batches, seed: int = 0, noise: bool = True) -> list[ScoredEstimates]:
        scored: list[ScoredEstimates] = []
        decoder = self.settings.of_spikes(self.sizes, self.network, self.readout)
        for batch in batches:
            trial = self.contraction(batch)
            if "layout" in batch and not scored and not self.is_validating:
                warn_of_unproven_units(self.sizes, batch["layout"])
            stream = Stream(decoder, self._step_hz, seed=seed, noise=noise, trial=trial.number)
            stream.push(trial.spikes)
            estimates = {SPIKING: stream.estimates.numpy()}
            estimates |= self.baselines(features(trial.spikes, trial.frames))
            own = ScoredEstimates(trial.number, trial.frame_times_s, *trial.labels(), estimates)
            if self.times_steps:
                counts = trial.spikes.counts(self._step_hz, trial.frames * self.readout.bin_steps)
                options = {"seed": seed, "noise": noise, "trial": trial.number}
                time_ms = step_response_ms(decoder, counts, self._step_hz, own.truth, **options)
                own = own._replace(response_ms=time_ms + getattr(self.encoder, "delay_ms", 0))
            scored.append(own)
        return scored

    def summarise(self, scored: list[ScoredEstimates]) -> dict[str, Any]:
        """As in the paper, the RMSE is taken for each trial and finger, and then averaged."""
        metrics = {"rmse_pct_mvc": float(errors(scored).mean())}
        metrics |= {f"{name}_rmse": float(errors(scored, name).mean()) for name in BASELINES}
        if len(self.fingers) > 1:
            by_finger = zip(self.fingers, errors(scored).mean(0).tolist(), strict=True)
            metrics |= {f"finger_{name}_rmse": value for name, value in by_finger}
        return metrics | median_response(each.response_ms for each in scored)

    @property
    def _step_hz(self) -> float:
        return 1000 / self.network.graph.dt_ms

    def predict_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Return the force [1, sample, finger] at the rate of the measured one."""
        if not isinstance(batch, Mapping):
            return super().predict_step(batch, batch_index)
        trial = self.contraction(batch)
        counts = trial.spikes.counts(trial.force_rate_hz, len(trial.scored))
        return self(counts[None], trial.force_rate_hz)

    def chip_lesson(self, exercise: Exercise) -> Lesson:
        network, loader, size, random, _ = exercise
        trial = self.contraction(loader.dataset[int(random.integers(len(loader.dataset)))])
        dt_ms = network.graph.dt_ms
        spikes, force, scored = draw_windows(trial, size, self.settings.learning, dt_ms, random)
        keys = exercise.noise_keys()
        with torch.no_grad():
            counts = network(
                {UNITS: spikes}, noise_keys=keys, bin_steps=self.readout.bin_steps
            ).counts
        exerted = force.abs().amax(2) >= _LEAST_FORCE * self.sizes["peak_pct_mvc"]
        outputs = list(self.readout.populations)
        return lesson_from_loss(
            counts, outputs, lambda own: self.loss(own, force, scored), FRAME_S, exerted & scored
        )

    def about_decomposition(self) -> str:
        """Return, for the report, where the spikes came from and whether that was causal."""
        if not (own := self.provenance["data"].get("decomposition")):
            return (
                "The spikes came with the data. If they were found offline, the decomposition was "
                "not causal, and a live decoder would do worse; force/live measures that."
            )
        return (
            f"The decomposition was not causal: its {len(self.unit_ids)} motor units were found "
            "offline, in whole recordings with any test part, so a live decoder would do worse; "
            f"force/live measures that. The filters are kept in the model and in "
            f"{', '.join(own['filters'])}, and are used on later EMG. {sentence(own['shortfall'])}"
        )

    def report_sections(self, data: Any, scored: list[ScoredEstimates]) -> list[Section]:
        from zoo.reports.activity import activity_figure
        from zoo.reports.regression import course_figure, error_table

        shown, table = scored[0], error_table("finger", self.fingers, scored)
        units = [*map(len, units_of_fingers(self.sizes)), None]
        labels = [f"{name}\n" * (len(self.fingers) > 1) + "force (%MVC)" for name in self.fingers]
        spikes = self.contraction(data[shown.trial]).spikes
        decoder = self.settings.of_spikes(self.sizes, self.network, self.readout)
        return [
            Section(
                "Against the baselines",
                "Test RMSE in %MVC, every 50 ms. Least squares sees each unit's count in the last "
                "100 ms, and ridge its 200 ms exponential trace. All three use only past spikes.",
                table=[
                    {"finger": row["finger"], "units": n} | row
                    for row, n in zip(table, units, strict=False)
                ],
            ),
            Section(
                "Force",
                f"Trial {shown.trial}. Flexion is positive. Any shaded part was used for training.",
                course_figure(labels, shown),
            ),
            Section(
                "Spikes",
                f"The motor units and the decoder's neurons in trial {shown.trial}, finger by "
                "finger from the bottom.",
                activity_figure(decoder, spikes, self._step_hz, shown.trial)[0],
            ),
            Section("Decomposition", self.about_decomposition()),
        ]


def sentence(text: str) -> str:
    return text and f"{text[0].upper()}{text[1:]}."


def distinct_trials(batches: Batches) -> list[Batch]:
    """Return each batch once, as a loader repeats trials to fill an epoch."""
    distinct = {int(each["trial"]): each for each in getattr(batches, "dataset", batches)}
    return [distinct[number] for number in sorted(distinct)]


def as_contraction(batch: Batch, own: Mapping[str, Any]) -> Contraction:
    """`own` is the layout of the model's units and fingers."""

    def array(name: str) -> np.ndarray:
        return torch.as_tensor(batch[name]).cpu().numpy()

    needed(batch, "force_pct_mvc")
    units = match_units(own, batch["layout"])[array("spike_units")]
    force, ours, theirs = array("force_pct_mvc"), own["fingers"], batch["layout"]["fingers"]
    if len(ours) > 1 or len(theirs) > 1:
        if sorted(theirs) != sorted(ours):
            raise InputError(
                f"the force is of the fingers {', '.join(theirs)}, "
                f"and the model's are {', '.join(ours)}"
            )
        force = force[:, [theirs.index(name) for name in ours]]
    duration_s, rate_hz = float(batch["duration_s"]), float(batch["force_rate_hz"])
    spikes = Events(array("spike_times_s"), units, len(own["unit_ids"]), duration_s)
    return Contraction(int(batch["trial"]), spikes, duration_s, force, rate_hz, array("scored"))


def round_stochastically(values: Tensor, random: np.random.Generator) -> Tensor:
    """Round up with the probability of the fractional part, so that small updates add up."""
    return (values + upload(torch.from_numpy(random.random(values.shape)), values)).floor()
