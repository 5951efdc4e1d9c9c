"""What the tasks that have an optimiser share."""

import logging
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.evaluation.batches import Batch
from zoo.learning.health import diagnose
from zoo.learning.optimisation import schedule
from zoo.learning.processes import Shard
from zoo.network import noise_keys
from zoo.presets.base import Plain
from zoo.tasks.base import Task

log = logging.getLogger(__name__)


class GradientTask(Task):
    """Any optimiser can train it, under a Trainer or in a loop over `training_step`."""

    def __init__(self, settings: Plain, sizes: Plain, seed: int = 0) -> None:
        super().__init__(settings, sizes, seed)
        for part in self.settings.optimisation.freeze:
            self.get_submodule(part).requires_grad_(False)
        self._own_updates = self._own_batch_index = 0  # of a loop without a Trainer
        self._epoch_errors: list[float] = []
        self._rates_hz: dict[str, Tensor] = {}
        self._epoch_sums: dict[str, Tensor] = {}
        self._epoch_steps = 0
        self._unhealthy: set[str] = set()

    @abstractmethod
    def training_loss(self, batch: Batch) -> Tensor:
        """Return the loss of a batch, by way of `finish_step`."""

    def training_step(self, batch: Any, batch_index: int = 0) -> Tensor:
        """Return the loss of a datamodule's batch, or of an (input, label) pair of tensors.

        In a loop of your own, noise and windows are drawn afresh whenever `batch_index` changes.
        """
        if not self.is_running:
            self._own_updates += batch_index != self._own_batch_index
            self._own_batch_index = batch_index
            self.constrain_in_own_loop()
        return self.training_loss(self.as_batch(batch, batch_index))

    @property
    def update_number(self) -> int:
        return self.global_step if self.is_running else self._own_updates

    def training_noise_keys(self, trials: Tensor) -> Tensor:
        """Return keys for fresh noise in each epoch, and never the noise of an evaluation."""
        repeat = self.current_epoch if self.is_running else self._own_updates
        return noise_keys(self.seed, trials, repeat + 1)

    def finish_step(
        self,
        loss: Tensor,
        error: Tensor,
        counts: Mapping[str, Tensor],
        duration_s: float,
        shard: Shard,
    ) -> Tensor:
        """Note what schedules, decay and warnings work from, and return the loss to minimise.

        `error` is the mean over this process's shard of the batch, and `counts` are that
        shard's [trial, bin, neuron].
        """
        spikes = [each.detach().sum(1).mean() for each in counts.values()]
        # The shards' trials may differ in length, so their durations are averaged too.
        own = torch.stack([error.detach(), *spikes, torch.full_like(spikes[0], duration_s)])
        means = self.processes.mean(shard.of_mean * own)
        self._rates_hz = dict(zip(counts, means[1:-1] / means[-1], strict=True))
        values = {"train/error": means[0]}
        values |= {f"rate_hz/{name}": rate_hz for name, rate_hz in self._rates_hz.items()}
        # Summed here and logged once an epoch: Lightning's logging would cost a tenth of a step.
        self._epoch_sums = {n: self._epoch_sums.get(n, 0) + value for n, value in values.items()}
        self._epoch_steps += 1
        if self.processes.number > 1:
            # DDP waits for a gradient of every parameter, also of those that no error reaches.
            loss = loss + 0 * sum(each.flatten()[:1].sum() for each in self.parameters())
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Return the config's optimiser. Its schedule yields to any rate or scheduler of yours."""
        # In mixed precision, Lightning will not clip the gradients of a fused optimiser.
        mixed = self._trainer is not None and "mixed" in self._trainer.precision
        return self.settings.optimisation.build(self, self.network, fused=not mixed)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.trainer.lr_scheduler_configs:
            return
        # Computed from the step count, not stepped, so that a resumed run follows the same curve.
        total = self.trainer.estimated_stepping_batches
        progress = self.global_step / total if total > 0 else 0.0
        factor = self.settings.optimisation.rate_factor(progress, self._epoch_errors)
        schedule(optimizer.param_groups, factor)

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        super().optimizer_step(epoch, batch_idx, optimizer, optimizer_closure)
        if self.settings.optimisation.optimiser == "soap" and self.processes.number > 1:
            # Unlike processors may find other axes, and DDP itself never compares the weights.
            for weights in (each for each in self.parameters() if each.requires_grad):
                weights.data.copy_(self.processes.mean(weights))
        self.settings.optimisation.decay(self.network, self._rates_hz, optimizer.param_groups)
        self.constrain()

    def on_train_epoch_start(self) -> None:
        self._epoch_sums, self._epoch_steps = {}, 0

    def epoch_so_far(self) -> dict[str, Any]:
        return {"sums": self._epoch_sums, "steps": self._epoch_steps}

    def resume_epoch(self, so_far: dict[str, Any]) -> None:
        self._epoch_sums = {name: total.to(self.device) for name, total in so_far["sums"].items()}
        self._epoch_steps = so_far["steps"]
        del self._epoch_errors[-1:]

    def on_train_epoch_end(self) -> None:
        if not self._epoch_steps:
            return
        if not all(parameter.isfinite().all() for parameter in self.parameters()):
            raise InputError(
                "training diverged: the weights are no longer finite. Lower the learning rates or, "
                "if the network has a loop, give one of its projections `backpropagate: false`"
            )
        logged = {name: total / self._epoch_steps for name, total in self._epoch_sums.items()}
        self.log_dict(logged)
        self._epoch_errors.append(float(logged["train/error"]))
        rates_hz = {name: float(logged[f"rate_hz/{name}"]) for name in self._rates_hz}
        warnings = diagnose(self.network.graph, rates_hz)
        for name in warnings.keys() - self._unhealthy if self.trainer.is_global_zero else ():
            log.warning(warnings[name])
        self._unhealthy = set(warnings)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["somatozoo"]["epoch_errors"] = self._epoch_errors

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._epoch_errors = list(checkpoint["somatozoo"]["epoch_errors"])
