"""Learn real values, for each trial or for each of its samples."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.evaluation.batches import Batch, Batches, batch_rate_hz, needed, unpadded
from zoo.evaluation.regression import SPIKING, ScoredEstimates, summarise
from zoo.evaluation.report import Section
from zoo.evaluation.response import NEAR, right_from_ms, step_response_ms
from zoo.models.checks import alike
from zoo.models.inputs import Resampler
from zoo.network import upload
from zoo.presets.general import RegressorSettings
from zoo.readouts import Targets
from zoo.tasks.base import Task
from zoo.tasks.windowed import WindowedTask, Windows

_WARM_UP = 0.125  # of a window that starts within its trial: the network starts from rest


class Regress(WindowedTask):
    """The squared error of the standardised targets is trained."""

    family = "regressor"
    task = "regression"
    settings_type = RegressorSettings
    validation_metrics = ("rmse", "r2")
    monitor = "rmse"
    readout_sizes = ("targets",)

    @classmethod
    def output_sizes(cls, batches: Batches) -> dict[str, Any]:
        batch, moments = next(iter(batches)), torch.zeros(())
        per_trial = needed(batch, "targets").ndim == 2
        origin = batch["targets"].flatten(0, -2)[0].double()  # keeps the squares small
        for batch in batches:
            rows = (
                batch["targets"] if per_trial else torch.cat(unpadded(batch, "targets"))
            ).double()
            moments = moments + torch.stack([(rows - origin) ** k for k in range(3)]).sum(1)
        mean, square = moments[1:] / moments[0]
        spread = (square - mean**2).clamp(min=0).sqrt()
        if not spread.any():
            raise InputError("the training targets never change")
        targets = {
            "names": [name for name, *_ in batch["target_names"]],
            "mean": (origin + mean).tolist(),
            "spread": spread.where(spread > 0, spread[spread > 0].min()).tolist(),
            "per_trial": per_trial,
            "has_axis": bool(batch["target_axis"][0]),
        }
        return {"targets": targets}

    def has_outputs_of(self, other: Task) -> bool:
        ours, theirs = self.readout.outputs, other.readout.outputs
        if not (isinstance(ours, Targets) and isinstance(theirs, Targets)):
            return False
        return super().has_outputs_of(other) and alike(
            ours.mean, ours.spread, theirs.mean, theirs.spread
        )

    def labels_as_batch(self, signals: Tensor, labels: Tensor) -> dict[str, Any]:
        has_axis = self.sizes["targets"]["has_axis"]
        has_axis |= labels.ndim == 3 - self.readout.outputs.per_trial
        return {"targets": (labels if has_axis else labels[..., None]).cpu().double()}

    def targets_of(self, batch: Batch) -> Tensor:
        """Return the batch's targets, with their columns in the model's order."""
        targets, outputs = needed(batch, "targets"), self.readout.outputs
        names = [name for name, *_ in batch.get("target_names", ())]
        if targets.shape[-1] != len(outputs.names) or targets.ndim != 3 - outputs.per_trial:
            raise InputError(
                f"the model gives {len(outputs.names)} targets for each "
                f"{'trial' if outputs.per_trial else 'sample'}, "
                f"but a batch of them is {list(targets.shape)}"
            )
        if sorted(names) == sorted(outputs.names):
            return targets[..., [names.index(name) for name in outputs.names]]
        return targets

    def loss(self, counts: Tensor, batch: Batch, windows: Windows) -> Tensor:
        outputs, times = self.readout.outputs, windows.batch_samples
        assert isinstance(outputs, Targets)
        truth = outputs.standardised(self.targets_of(batch)[: len(counts)])
        if outputs.per_trial:
            estimates, weights = self.at_moments(counts, windows)
            truth, weights = truth[:, None], weights.expand(len(counts), -1)
        else:
            estimates, truth = self.readout(counts), truth.take_along_dim(times[..., None], 1)
            sample = torch.arange(times.shape[1])
            settled = (times[:, :1] == 0) | (sample >= _WARM_UP * len(sample))
            weights = upload(settled & (sample < windows.lengths[:, None]), counts)
        squares = (estimates - upload(truth, counts)).square().mean(2)
        return ((squares * weights).sum(1) / weights.sum(1)).mean()

    def score(self, batches: Batches, seed: int = 0, noise: bool = True) -> list[ScoredEstimates]:
        scored = []
        for batch in batches:
            rate_hz = self.held_rate_hz(batch_rate_hz(batch))
            trials = zip(
                self.streamed(batch, seed, noise),
                self.targets_of(batch),
                unpadded(batch),
                strict=True,
            )
            for (trial, estimates), truth, signals in trials:
                taken = torch.arange(1, len(signals) + 1)
                if self.readout.outputs.per_trial:
                    taken, truth = taken[-1:], truth[None]
                # The newest estimate once each sample has arrived.
                newest = (Resampler(self.inputs, rate_hz).given_after(taken) - 1).clamp(min=0)
                found = {SPIKING: estimates[newest].numpy()}
                times_s, everywhere = (taken.numpy() - 1) / rate_hz, np.ones(len(taken), bool)
                own = ScoredEstimates(
                    trial, times_s, truth[: len(taken)].numpy(), everywhere, found
                )
                if self.readout.outputs.per_trial:
                    near = NEAR * torch.tensor(self.sizes["targets"]["spread"])
                    settled = ((estimates - estimates[-1]).abs() <= near).all(1)
                    own = own._replace(response_ms=right_from_ms(settled, self.readout.bin_ms))
                elif self.times_steps:
                    options = {"seed": seed, "noise": noise, "trial": trial}
                    time_ms = step_response_ms(self, signals, rate_hz, own.truth, **options)
                    own = own._replace(response_ms=time_ms)
                scored.append(own)
        return scored

    def summarise(self, scored: list[ScoredEstimates]) -> dict[str, Any]:
        return summarise(scored)

    def report_sections(self, data: Any, scored: list[ScoredEstimates]) -> list[Section]:
        from zoo.reports.activity import activity_figure
        from zoo.reports.regression import course_figure, scatter_figure

        names, shown = self.readout.outputs.names, scored[0]
        batch = next(iter(data.loader([shown.trial])))
        activity = activity_figure(self, unpadded(batch)[0], batch_rate_hz(batch), shown.trial)[0]
        if self.readout.outputs.per_trial:
            estimates = Section("Estimates", "The test trials.", scatter_figure(names, scored))
        else:
            estimates = Section(
                "Estimates", f"Test trial {shown.trial}.", course_figure(names, shown)
            )
        return [
            estimates,
            Section("One trial", f"The signals and spikes of trial {shown.trial}.", activity),
        ]
