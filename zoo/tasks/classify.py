"""Learn a label for each trial."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

from _somatozoo.errors import InputError
from zoo.evaluation.batches import Batch, Batches, batch_rate_hz, needed
from zoo.evaluation.classification import ScoredAnswer, summarise, unknown_labels
from zoo.evaluation.report import Section
from zoo.evaluation.response import median_response, right_from_ms
from zoo.evaluation.texture_baselines import first_frame_warning
from zoo.network import upload
from zoo.presets.general import ClassifierSettings
from zoo.tasks.windowed import WindowedTask, Windows

log = logging.getLogger(__name__)

_CLASS_TRIALS = "class_trials"
_NEGLECTED = 0.15  # of accuracy, by which the mean over the classes may fall short unremarked


class Classify(WindowedTask):
    """The network's spikes vote for a class at any time, and cross-entropy trains the votes."""

    family = "classifier"
    task = "classification"
    settings_type = ClassifierSettings
    validation_metrics = ("accuracy",)
    monitor = "accuracy"
    higher_is_better = True
    settings: ClassifierSettings

    @property
    def classes(self) -> list[str]:
        """The labels, in the order of the logits."""
        return self.sizes["classes"]

    @classmethod
    def output_sizes(cls, batches: Batches) -> dict[str, Any]:
        labels: list[str] = []
        first_frames = []
        for batch in batches:
            labels += needed(batch, "label")
            first_frames.append(batch["signals"][:, 0].clone())
        if len(set(labels)) == 1:
            raise InputError(
                f"every training trial is of the class '{labels[0]}'; "
                "a classifier needs at least two"
            )
        if batch_rate_hz(batch) and (
            text := first_frame_warning(torch.cat(first_frames).numpy(), labels)
        ):
            log.warning(text)
        trials = Counter(labels)
        classes = sorted(trials, key=_counting_order)
        return {"classes": classes, _CLASS_TRIALS: [trials[name] for name in classes]}

    def labels_as_batch(self, signals: Tensor, labels: Any) -> dict[str, Any]:
        values = (
            labels.reshape(len(labels), -1).squeeze(1).tolist()
            if isinstance(labels, Tensor)
            else labels
        )
        return {
            "label": [f"{each:.15g}" if isinstance(each, float) else str(each) for each in values]
        }

    def class_numbers(self, labels: Iterable[Any]) -> list[int]:
        """Return each label's place in `classes`, or -1. 3.0 stands for the only class worth 3."""
        places = {label: place for place, label in enumerate(self.classes)}
        values = [_value(label) for label in self.classes]
        return [
            places[label]
            if label in places
            else values.index(value)
            if values.count(value := _value(label)) == 1
            else -1
            for label in labels
        ]

    def loss(self, counts: Tensor, batch: Batch, windows: Windows) -> Tensor:
        labels = needed(batch, "label")[: len(counts)]
        if -1 in (places := self.class_numbers(labels)):
            raise InputError(
                f"the model has no class '{labels[places.index(-1)]}'. To learn other classes, "
                "start from it with zoo.build(config, data, init=model)"
            )
        logits, weights = self.at_moments(counts, windows)
        losses = cross_entropy(
            logits.transpose(1, 2),
            upload(torch.tensor(places), counts.device)[:, None].expand(-1, len(weights)),
            reduction="none",
            label_smoothing=self.settings.learning.label_smoothing,
        )
        if (power := self.settings.learning.class_balance) and _CLASS_TRIALS in self.sizes:
            trials = torch.tensor(self.sizes[_CLASS_TRIALS], dtype=torch.float64)
            share = trials**-power * (trials.sum() / (trials ** (1 - power)).sum())
            losses = losses * upload(share[places, None], losses)
        return (losses * weights).mean() / weights.mean()

    def score(self, batches: Batches, seed: int = 0, noise: bool = True) -> list[ScoredAnswer]:
        scored = []
        for batch in batches:
            labels = list(map(str, needed(batch, "label")))
            answers = zip(
                self.streamed(batch, seed, noise), labels, self.class_numbers(labels), strict=True
            )
            scored += [
                ScoredAnswer(n, label, place, logits.argmax(1))
                for (n, logits), label, place in answers
            ]
        return scored

    def summarise(self, scored: list[ScoredAnswer]) -> dict[str, Any]:
        bin_ms = self.readout.bin_ms
        times_ms = (right_from_ms(each.answers == each.truth, bin_ms) for each in scored)
        return summarise(scored) | median_response(times_ms)

    def evaluate(self, batches: Batches, seed: int = 0, noise: bool = True) -> dict[str, Any]:
        scored = self.score(batches, seed, noise)
        if all(each.truth < 0 for each in scored):
            raise InputError(
                f"the model was trained on none of these classes ({unknown_labels(scored)}); "
                f"it knows {', '.join(self.classes)}"
            )
        return self.summarise(scored)

    def test_on(self, data: Any) -> list[Any]:
        scored, metrics = super().test_on(data), self.provenance["metrics"]
        if metrics["accuracy"] - metrics["balanced_accuracy"] > _NEGLECTED:
            log.warning(
                "the small classes are answered much worse than the large ones: the balanced "
                "accuracy is %.2f. Record more of them, or raise model.learning.class_balance",
                metrics["balanced_accuracy"],
            )
        return scored

    def report_sections(self, data: Any, scored: list[ScoredAnswer]) -> list[Section]:
        from zoo.reports.classification import sections

        return sections(self, scored, data)


def _value(label: Any) -> Any:
    try:
        return float(label)
    except ValueError:
        return label


def _counting_order(label: str) -> tuple[list[Any], str]:
    """Class 2 before class 10."""
    parts = re.split(r"(\d+(?:\.\d+)?)", label)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)], label
