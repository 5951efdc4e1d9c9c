"""What classifying and regressing share: both learn from disturbed windows of their trials."""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from zoo.evaluation.batches import Batch, Batches, batch_rate_hz, needed, offset_removed, unpadded
from zoo.learning.augmentation import disturbed, random_windows, thinned
from zoo.learning.chip_lessons import ChipRecipe, Exercise, Lesson, lesson_from_loss
from zoo.learning.processes import Processes, Shard
from zoo.models import Stream
from zoo.models.inputs import Resampler
from zoo.network import Network, upload
from zoo.presets.base import INPUT, Plain
from zoo.presets.general import TRAINED_MOMENTS, GeneralSettings
from zoo.presets.suiting import suited
from zoo.tasks.gradient import GradientTask

_SURVEYED_BATCHES = 4


class Windows(NamedTuple):
    """A shard of a batch, after the network has run on it."""

    counts: dict[str, Tensor]  # each population's [trial, sample, neuron]
    lengths: Tensor  # [trial]: the samples of each window that are not padding
    batch_samples: Tensor  # [trial, sample]: where in its trial each sample of a window is from
    shard: Shard


class WindowedTask(GradientTask):
    chip_recipe = ChipRecipe(updates=200, batch_size=16, weight_step=0.05, on_board=(50, 8))
    settings: GeneralSettings

    @classmethod
    @abstractmethod
    def output_sizes(cls, batches: Batches) -> dict[str, Any]:
        """Return what the training data decides about the readout."""

    @abstractmethod
    def loss(self, counts: Tensor, batch: Batch, windows: Windows) -> Tensor:
        """Return the mean loss of the [trial, sample, neuron] counts that the readout takes."""

    @classmethod
    def for_data(cls, settings: Plain, batches: Batches, seed: int = 0) -> Self:
        first, parsed = next(iter(batches)), cls.settings_type.parse(settings, "model")
        assert isinstance(parsed, GeneralSettings)
        sizes = {
            "channels": needed(first, "signals").shape[2],
            "rate_hz": batch_rate_hz(first),
            "removes_offset": offset_removed(first),
            "events": "events" in first,
        } | cls.output_sizes(batches)
        lengths = torch.cat([batch["length"] for batch in batches])
        # Three quarters of the trials are at least this long.
        sizes["trial_samples"] = int(lengths.double().quantile(0.25))
        if sizes["rate_hz"]:
            some = [*itertools.islice(batches, _SURVEYED_BATCHES)]
            over_time = [
                name for name in ("signals", "targets") if np.ndim(first.get(name, 0)) == 3
            ]
            courses = ([x for batch in some for x in unpadded(batch, name)] for name in over_time)
            parsed, sizes = suited(parsed, sizes, *courses)
        else:
            sizes["trial_samples"] = parsed.snapshot_samples
            parsed = parsed.model_copy(update={"encoder": parsed.encoder.for_snapshots()})
        task = cls(parsed.model_dump(mode="json"), sizes, seed)
        resampler = Resampler(task.inputs, task.inputs.rate_hz or 0)
        trials = (resampler.run(x[None], 0, None)[0][0] for b in batches for x in unpadded(b))
        task.encoder.fit(signals for signals in trials if len(signals))
        return task

    def training_loss(self, batch: Batch) -> Tensor:
        trials, learning = self.processes.whole_batch(batch, [])["trial"], self.settings.learning
        keys, losses = self.training_noise_keys(trials), []
        for draw in range(max(learning.least_windows // len(trials), 1)):
            windows = self._run_windows(self.network, batch, keys ^ draw, self.processes)
            losses.append(self.loss(self.readout.side_by_side(windows.counts), batch, windows))
        loss = torch.stack(losses).mean()
        real = upload(
            torch.arange(windows.batch_samples.shape[1]) < windows.lengths[:, None], loss.device
        )
        totals = {
            name: real[:, None].to(own) @ own.detach() for name, own in windows.counts.items()
        }
        duration_s = float(windows.lengths.float().mean()) / (self.inputs.encoder_rate_hz or 1)
        return self.finish_step(
            windows.shard.of_mean * loss, loss, totals, duration_s, windows.shard
        )

    def _run_windows(
        self, network: Network, batch: Batch, keys: Tensor, processes: Processes
    ) -> Windows:
        """`keys` are those of the whole batch. They seed its draws, as in a resumed run."""
        learning, each, memory = (
            self.settings.learning,
            self.settings.steps_per_sample,
            self.encoder.memory,
        )
        resampler = Resampler(self.inputs, self.held_rate_hz(batch_rate_hz(batch)))
        signals, _ = resampler.run(self.admitted(batch), 0, None)
        lengths = resampler.given_after(processes.whole_batch(batch, ["length"])["length"]).clamp(
            min=1
        )
        shard, generator = (
            processes.shard(len(lengths)),
            torch.Generator().manual_seed(int(keys[0])),
        )
        samples = min(learning.window_samples(self.sizes["trial_samples"]), int(lengths.max()))
        shift = learning.shift * self.readout.outputs.per_trial
        moves = shift, learning.stretch, learning.from_start
        times = random_windows(lengths, samples, memory, generator, *moves)[shard.rows]
        known = upload(signals[torch.arange(len(times))[:, None], times], self.encoder.baseline)
        if self.inputs.counts and (dropout := learning.event_dropout) and dropout != "auto":
            known = thinned(known, len(lengths), shard.rows, dropout, generator)
        augment = functools.partial(
            disturbed, trials=len(lengths), rows=shard.rows, learning=learning, generator=generator
        )
        currents_pa = self.encoder(known[:, memory:], resampler.rate_hz, known[:, :memory], augment)
        counts = network(
            {INPUT: currents_pa},
            sample_of_step=torch.arange(samples * each) // each,
            noise_keys=keys[shard.rows],
            bin_steps=each,
        ).counts
        given, taken = resampler.hold.steps_per_sample.as_integer_ratio()
        return Windows(
            counts,
            lengths.clamp(max=samples)[shard.rows],
            times[:, memory:] * taken // given,
            shard,
        )

    def at_moments(self, counts: Tensor, windows: Windows) -> tuple[Tensor, Tensor]:
        """Return the readout's [trial, moment, k] at several moments, and their weights in a loss.

        So an answer for a whole trial is trained at any time, and the later ones more.
        """
        moments = torch.arange(1, TRAINED_MOMENTS + 1, device=counts.device) / TRAINED_MOMENTS
        elapsed = (upload(windows.lengths[:, None], counts.device) * moments).ceil()
        return self.readout(counts, elapsed), moments**self.settings.learning.late_power

    def streamed(self, batch: Batch, seed: int, noise: bool) -> Iterator[tuple[int, Tensor]]:
        """Yield each trial's number and its estimates [bin, k], as a stream gives them."""
        if offset_removed(batch) and not self.inputs.removes_offset:
            self.warn_once(
                "the model was trained with offsets, which this data has lost; "
                "keep them with --data.remove_offset false"
            )
        rate_hz = self.held_rate_hz(batch_rate_hz(batch))
        for trial, signals in zip(batch["trial"].tolist(), unpadded(batch), strict=True):
            # One wild sample in a held-out trial must not cost a whole run.
            stream = Stream(self, rate_hz, seed=seed, noise=noise, trial=trial, check_range=False)
            stream.push(signals)
            self.warn_of_unusual(trial, signals, stream.steps)
            yield trial, stream.estimates

    def chip_lesson(self, exercise: Exercise) -> Lesson:
        batch, readout = exercise.loader.collate_fn(exercise.trials()), self.readout
        with torch.no_grad():
            windows = self._run_windows(exercise.network, batch, exercise.noise_keys(), Processes())
        return lesson_from_loss(
            windows.counts,
            list(readout.populations),
            lambda counts: self.loss(readout.side_by_side(counts), batch, windows),
            readout.bin_steps * readout.dt_ms / 1000,
            torch.arange(windows.batch_samples.shape[1]) < windows.lengths[:, None],
        )
