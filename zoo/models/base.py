"""What every family's LightningModule shares."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self

import torch
from lightning import LightningModule
from torch import Tensor

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.evaluation.report import Section
from zoo.evaluation.trial_scores import TrialScores
from zoo.learning.health import diagnose
from zoo.learning.optimisation import Optimisation
from zoo.learning.processes import Processes, Share
from zoo.network import Graph, Network, Spikes, noise_keys
from zoo.network.quantisation import quantise

Batch = Mapping[str, Tensor]

CHECKPOINT_FORMAT = 1

log = logging.getLogger(__name__)


class ModelSettings(Settings):
    """A config's `model` section. Each family adds its own keys."""

    network: Graph
    optimisation: Optimisation = Optimisation()

    def require_neurons(self, *names: str) -> None:
        for name in names:
            if name not in self.network.populations or self.network.populations[name].is_source:
                raise ValueError(f"network.populations needs neurons named '{name}'")

    def reached_from(self, name: str) -> set[str]:
        """This population, and those to which a path leads from it."""
        reached = {name}
        for _ in self.network.populations:
            reached |= {each.target for each in self.network.projections if each.source in reached}
        return reached


class TrialResult(NamedTuple):
    trial: int
    rows: list[Any]  # records of the model's `row_type`
    spikes: dict[str, Spikes]  # empty unless recorded


class ZooModel(LightningModule, ABC):
    """An encoder, a network and a readout.

    `settings`, `sizes` (what the training data decided) and `seed` are plain
    values that rebuild the model, and its `state_dict` holds all the rest.
    """

    family: ClassVar[str]
    task: ClassVar[str]
    settings_type: ClassVar[type[ModelSettings]]
    row_type: ClassVar[Any]  # the named tuple whose fields are the columns of `predict`
    # The metric by which the best epoch is kept, and whether it is better high or low.
    monitor: ClassVar[str]
    higher_is_better: ClassVar[bool] = False

    network: Network

    def __init__(
        self, settings: Mapping[str, Any], sizes: Mapping[str, Any], seed: int = 0
    ) -> None:
        super().__init__()
        self.settings = self.settings_type.parse(settings, "model")
        self.seed = seed
        # Whether each recording's first sample is subtracted from it, as it was in training.
        # Older texture checkpoints spell the key in the second way.
        self.removes_offset = bool(sizes.get("removes_offset", sizes.get("remove_offset")))
        plain = {
            "settings": self.settings.model_dump(mode="json"),
            "sizes": dict(sizes),
            "seed": seed,
        }
        self._set_hparams(plain)
        self.provenance: dict[str, Any] = {}  # config, data and metrics, once trained
        self._epoch_errors: list[float] = []
        self._rates_hz: dict[str, Tensor] = {}
        self._epoch_sums: dict[str, Tensor] = {}
        self._epoch_steps = 0
        self._rate_factor = 1.0
        self._warned: set[str] = set()
        self._trial_scores = TrialScores()

    @classmethod
    @abstractmethod
    def for_data(cls, settings: Mapping[str, Any], batches: Iterable[Batch], seed: int = 0) -> Self:
        """An untrained model whose sizes and scales are fitted to these training batches."""

    @property
    @abstractmethod
    def channels(self) -> int:
        """The width of the input."""

    @abstractmethod
    def evaluate(
        self, batches: Iterable[Batch], seed: int = 0, noise: bool = True
    ) -> dict[str, Any]:
        """The family's metrics on labelled trials."""

    def interpret(self, recording: Mapping[str, Any]) -> dict[str, Any]:
        """Check what the family's datamodule read from a file, and settle what the file left open.

        A recording has at least `trials`, a sequence.
        """
        return dict(recording)

    @abstractmethod
    def run_trials(
        self,
        recording: Mapping[str, Any],
        numbers: Iterable[int],
        *,
        seed: int = 0,
        noise: bool = True,
        record: bool = False,
    ) -> Iterator[TrialResult]:
        """Predict these trials of an interpreted recording."""

    @abstractmethod
    def report(self, data: Any) -> list[Section]:
        """The family's part of report.html. `data` is its datamodule."""

    @torch.no_grad()
    def quantise(self, bits: int) -> Self:
        """Round each projection's weights to at most 2^bits values, in place."""
        if not 1 <= bits <= 32:
            raise InputError(f"weights can be rounded to 1 to 32 bits, not {bits}")
        for weights_pa in self.network.weights_pa.values():
            weights_pa.copy_(quantise(weights_pa, bits))
        return self

    @property
    def processes(self) -> Processes:
        """Those that train this model together."""
        trainer = self._trainer
        return Processes(trainer.global_rank, trainer.world_size) if trainer else Processes()

    def transfer_batch_to_device(self, batch: Batch, *_: Any, **__: Any) -> Batch:
        """It stays on the host, where a step can read it without waiting for a GPU.

        A step uploads what it computes with. DDP would move a dict, but not this view of one.
        """
        return MappingProxyType(batch)

    def training_noise_keys(self, trials: Tensor) -> Tensor:
        """Fresh noise in each epoch, and never the noise of an evaluation."""
        return noise_keys(self.seed, trials, repeat=self.current_epoch + 1)

    def finish_step(
        self,
        loss: Tensor,
        error: Tensor,
        counts: Mapping[str, Tensor],
        duration_s: float,
        share: Share,
    ) -> Tensor:
        """The end of each training step: schedules, decay and warnings work from what it notes.

        `error` is the mean over this process's share of the batch, and `counts` are that
        share's [trial, bin, neuron]. Returns the loss to hand to Lightning.
        """
        rates_hz = [each.detach().sum(1).mean() / duration_s for each in counts.values()]
        means = self.processes.mean(share.of_mean * torch.stack([error.detach(), *rates_hz]))
        self._rates_hz = dict(zip(counts, means[1:], strict=True))
        values = {"train/error": means[0]}
        values |= {f"rate_hz/{name}": rate_hz for name, rate_hz in self._rates_hz.items()}
        # Summed here and logged once an epoch: Lightning's logging would cost a tenth of a step.
        self._epoch_sums = {n: self._epoch_sums.get(n, 0) + value for n, value in values.items()}
        self._epoch_steps += 1
        if self.processes.number > 1:
            # DDP waits for a gradient of every parameter, also of those that no error reaches.
            loss = loss + 0 * sum(each.flatten()[:1].sum() for each in self.parameters())
        return loss

    def trial_scores(self, batch: Batch) -> Tensor:
        """[trial, ...] numbers of a validation batch, for `validation_metrics`."""
        raise NotImplementedError

    def validation_metrics(self, scores: Tensor) -> dict[str, Tensor]:
        """From all trials' scores. The first is shown beside the progress bar."""
        return {self.monitor: scores.mean()}

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        self._trial_scores.update(batch["trial"], self.trial_scores(batch))

    def on_validation_epoch_end(self) -> None:
        metrics = self.validation_metrics(self._trial_scores.compute())
        for place, (name, value) in enumerate(metrics.items()):
            self.log(f"val/{name}", value, prog_bar=place == 0)
        self._trial_scores.reset()

    def on_train_epoch_start(self) -> None:
        self._epoch_sums, self._epoch_steps = {}, 0

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.settings.optimisation.build(self, self.network)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Computed from the step count, not stepped, so that a resumed run follows the same curve.
        total = self.trainer.estimated_stepping_batches
        progress = self.global_step / total if total > 0 else 0.0
        self._rate_factor = self.settings.optimisation.rate_factor(progress, self._epoch_errors)
        for group in optimizer.param_groups:
            group["lr"] = group["full_lr"] * self._rate_factor

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.settings.optimisation.decay(self.network, self._rates_hz, self._rate_factor)
        self.network.constrain()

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
        for name in warnings.keys() - self._warned if self.trainer.is_global_zero else ():
            log.warning(warnings[name])
        self._warned = set(warnings)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["hyper_parameters"] = dict(self.hparams)
        checkpoint["somatozoo"] = {
            "format_version": CHECKPOINT_FORMAT,
            "family": self.family,
            "provenance": self.provenance,
            "epoch_errors": self._epoch_errors,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.provenance = self.provenance or checkpoint["somatozoo"]["provenance"]
        self._epoch_errors = list(checkpoint["somatozoo"]["epoch_errors"])
