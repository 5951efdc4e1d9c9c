"""What every task shares: a model with its settings, its data's provenance, and its metrics."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.checkpoint import stamp, upgrade
from zoo.evaluation.batches import Batch, Batches, batch_rate_hz, unpadded
from zoo.evaluation.report import Section
from zoo.learning.chip_lessons import ChipRecipe, Exercise, Lesson
from zoo.learning.processes import Processes
from zoo.learning.signal_survey import signals_profile, some_trials
from zoo.models import SpikingModel
from zoo.models.checks import check_channels, check_finite
from zoo.models.pipeline import ASSUMED_RATE_HZ
from zoo.network import Network
from zoo.presets import ModelSettings
from zoo.presets.base import Plain

_TRIALS_PER_BATCH = 2**16  # for numbering the trials of a loader that gives them no numbers


class Task(SpikingModel, LightningModule, ABC):
    """A `SpikingModel` that Lightning can train, validate and test.

    `settings`, `sizes` (what the training data decided) and `seed` are plain values that rebuild
    it, and its `state_dict` holds all the rest.
    """

    settings_type: ClassVar[type[ModelSettings]]
    # The metrics that validation logs. Reports show the first, and `monitor` picks the best epoch.
    validation_metrics: ClassVar[tuple[str, ...]]
    monitor: ClassVar[str]
    higher_is_better: ClassVar[bool] = False
    readout_sizes: ClassVar[tuple[str, ...]] = ()  # those of `sizes` that go with a trained readout
    chip_recipe: ClassVar[ChipRecipe | None] = None  # None if it cannot be fine-tuned on a chip

    def __init__(self, settings: Plain, sizes: Plain, seed: int = 0) -> None:
        parsed = self.settings_type.parse(settings, "model")
        model = parsed.assemble(sizes, seed)
        super().__init__(model.encoder, model.network, model.readout, model.inputs)
        self.settings, self.sizes, self.seed = parsed, dict(sizes), seed
        self._set_hparams(
            {"settings": parsed.model_dump(mode="json"), "sizes": self.sizes, "seed": seed}
        )
        self._scored: list[Any] = []

    @classmethod
    @abstractmethod
    def for_data(cls, settings: Plain, batches: Batches, seed: int = 0) -> Self:
        """Return an untrained task whose sizes and scales are fitted to these training batches."""

    @abstractmethod
    def score(self, batches: Batches, seed: int = 0, noise: bool = True) -> list[Any]:
        """Return, for each labelled trial, what `predict` makes of it beside the truth."""

    @abstractmethod
    def summarise(self, scored: list[Any]) -> dict[str, Any]:
        """Return the metrics of scored trials."""

    def report(self, data: Any, scored: list[Any] | None = None) -> list[Section]:
        """Return the task's part of report.html. `scored` are the datamodule's test trials."""
        return self.report_sections(data, scored or self.score(data.test_dataloader()))

    def report_sections(self, data: Any, scored: list[Any]) -> list[Section]:
        return []

    def recordings(self, batch: Batch) -> list[tuple[Any, float]]:
        """Return each trial of a batch as a stream takes it, with its rate."""
        return [(each, self.held_rate_hz(batch_rate_hz(batch))) for each in unpadded(batch)]

    def chip_lesson(self, exercise: Exercise) -> Lesson:
        """Play some excerpts of trials to a chip, and return the errors of its spikes."""
        raise NotImplementedError

    def chip_score(self, batches: Batches) -> tuple[str, float]:
        """Return the name and value of the metric that decides whether a fine-tuning is kept."""
        metric = self.monitor or self.validation_metrics[0]
        return metric, self.evaluate(batches)[metric]

    def labels_as_batch(self, signals: Tensor, labels: Tensor) -> dict[str, Any]:
        """Return the entries of a batch that stand for the labels of (input, label) pairs."""
        raise InputError(
            f"{self.task} needs the batches of a datamodule: see datamodules.from_arrays"
        )

    def has_outputs_of(self, other: "Task") -> bool:
        """Return whether the other's trained readout stands for what this one's does."""
        ours, theirs = self.readout.outputs, other.readout.outputs
        return (type(ours), ours.names, ours.per_trial) == (
            type(theirs),
            theirs.names,
            theirs.per_trial,
        )

    def carry_on_from(self, trained: "Task") -> None:
        """Finish a start from another task, whose weights were copied wherever they fit."""
        self.network.constrain()

    def epoch_so_far(self) -> dict[str, Any]:
        """Return what was tallied in an epoch that has been cut short, for `resume_epoch`."""
        return {}

    def resume_epoch(self, so_far: dict[str, Any]) -> None:
        """Take back the end of that epoch, to go on with it."""

    def evaluate(self, batches: Batches, seed: int = 0, noise: bool = True) -> dict[str, Any]:
        """Return the metrics on labelled trials."""
        return self.summarise(self.score(batches, seed, noise))

    def test_on(self, data: Any) -> list[Any]:
        """Return a datamodule's scored test trials, and keep their metrics in `provenance`."""
        scored = self.score(data.test_dataloader())
        simulated = self.provenance["data"]["simulated"]
        self.provenance["metrics"] = self.summarise(scored) | {"simulated": simulated}
        return scored

    def held_out(self, data: Any) -> Batches:
        """Return the trials of a datamodule that are fit to test this model on."""
        fingerprint, split = self.provenance["data"]["fingerprint"], self.provenance.get("split")
        self._compare_with_training(data)
        if split and fingerprint == data.fingerprint and split != data.split_digest:
            self.warn_once(
                "the model was trained on these trials with another split, so it may have "
                "learned from the test trials"
            )
        return data.evaluation_dataloader(fingerprint)

    def _compare_with_training(self, data: Any) -> None:
        data.read_as_trained(self.provenance)
        if self.profile and data.fingerprint != self.provenance["data"]["fingerprint"]:
            items = [data[int(trial)] for trial in some_trials(np.arange(len(data)), data)]
            if (
                items
                and "signals" in items[0]
                and not items[0]["offset_removed"] > self.inputs.removes_offset
            ):
                trials = ((each["trial"], each["signals"][: each["length"]]) for each in items)
                self.warn_of_doubts(trials, items[0]["rate_hz"])

    @property
    def model(self) -> SpikingModel:
        """The model without Lightning, on this task's own parts."""
        model = SpikingModel(self.encoder, self.network, self.readout, self.inputs)
        model.family, model.provenance = self.family, self.provenance
        model.training = self.training
        return model

    @property
    def is_running(self) -> bool:
        """Whether a Trainer is running this task now."""
        return self._trainer is not None and self._trainer.state.status == "running"

    @property
    def is_validating(self) -> bool:
        return self.is_running and (self.trainer.validating or self.trainer.sanity_checking)

    @property
    def times_steps(self) -> bool:
        """Whether scoring plays made-up steps too. A chip's time is too dear for them."""
        return not self.is_validating and type(self.network) is Network

    @property
    def processes(self) -> Processes:
        """The processes that run this task together."""
        return (
            Processes(self.global_rank, self.trainer.world_size) if self.is_running else Processes()
        )

    def as_batch(self, batch: Any, batch_index: int = 0) -> Batch:
        """Return a datamodule's batch as it is, and an (input, label) pair of tensors as one."""
        if isinstance(batch, Mapping):
            if "trial" not in batch:
                raise InputError(
                    "a batch must be an (input, label) pair of tensors, or come from a "
                    "datamodule: see datamodules.from_arrays"
                )
            return batch
        signals, *labels = [batch] if isinstance(batch, Tensor) else batch
        signals = signals.cpu()[:, None] if signals.ndim == 2 else signals.cpu()
        trials, samples = signals.shape[:2]
        check_finite(signals, 0)
        rank, processes = self.processes
        rate_hz = 0.0 if samples == 1 else self.inputs.rate_hz or ASSUMED_RATE_HZ
        return {
            "signals": signals.float(),
            "length": torch.full((trials,), samples),
            "rate_hz": torch.full((trials,), rate_hz, dtype=torch.float64),
            "trial": (batch_index * _TRIALS_PER_BATCH + torch.arange(trials)) * processes + rank,
        } | (self.labels_as_batch(signals, labels[0]) if labels else {})

    def admitted(self, batch: Batch) -> Tensor:
        """Return a training batch's signals, checked, less any offset that the model removes."""
        check_channels(signals := batch["signals"], self.encoder)
        # A snapshot has no earlier sample to subtract.
        removes = self.inputs.removes_offset and signals.shape[1] > 1
        return signals - signals[:, :1] if removes else signals

    def setup(self, stage: str) -> None:
        """Match the datamodule's channels to the model's, and note what it is trained on."""
        data: Any = getattr(self.trainer, "datamodule", None)
        if hasattr(data, "describe"):
            known = self.provenance.get("data", {})
            if known and known["fingerprint"] != data.fingerprint:
                data.match_channels(known)
            if stage == "fit":
                self.note_data(data)
            elif known:
                self._compare_with_training(data)

    def note_data(self, data: Any) -> None:
        """Record a datamodule as the training data, so that `evaluate` finds its test trials."""
        config = self.provenance.get("config", {}) | {"data": data.section_for(self.family)}
        kept = {key: each for key, each in self.provenance.items() if key != "metrics"}
        is_known = (kept.get("data", {}).get("fingerprint"), kept.get("split")) == (
            data.fingerprint,
            data.split_digest,
        )
        if not is_known:
            kept["signals"] = signals_profile(data, self.channels, self.inputs.removes_offset)
        self.provenance = kept | {
            "config": config,
            "data": data.describe(),
            "split": data.split_digest,
        }

    def transfer_batch_to_device(self, batch: Any, *_: Any, **__: Any) -> Any:
        """Leave the batch on the host, where a step can read it without waiting for a GPU.

        A step uploads what it computes with. DDP would move a dict, but not this view of one.
        """
        return MappingProxyType(batch) if isinstance(batch, dict) else batch

    def validation_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> None:
        if dataloader_idx:
            raise InputError("a task is scored on one loader at a time")
        self._scored += self.score([self.as_batch(batch, batch_index)])

    def test_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> None:
        self.validation_step(batch, batch_index, dataloader_idx)

    def predict_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Return `forward` of the batch."""
        batch = self.as_batch(batch, batch_index)
        return self(batch["signals"], batch_rate_hz(batch), batch["length"])

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val", self.validation_metrics)

    def on_test_epoch_end(self) -> None:
        self._log_metrics("test")

    def _log_metrics(self, stage: str, names: Sequence[str] | None = None) -> None:
        # To give all processes equally many batches, Lightning has some trials scored twice.
        scored = {each.trial: each for part in self.processes.gather(self._scored) for each in part}
        self._scored = []
        for name, value in (
            self.summarise([scored[n] for n in sorted(scored)]).items() if scored else ()
        ):
            if names is None or name in names:
                self.log(
                    f"{stage}/{name}", float(value), prog_bar=name == self.validation_metrics[0]
                )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamp(checkpoint, self.family, self.hparams, self.provenance)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = upgrade(checkpoint)["somatozoo"]
        self.provenance = self.provenance or stored["provenance"]
