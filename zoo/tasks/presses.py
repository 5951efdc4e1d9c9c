"""What the tasks with a map of the skin share: they are scored alike."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from zoo.evaluation.batches import Batch, Batches, needed
from zoo.evaluation.localisation import ScoredPress, pooled, responses, score_press, summarise
from zoo.readouts.skin_map import SkinMap
from zoo.tasks.base import Task


class PressTask(Task):
    validation_metrics = ("median_error_mm", "mean_error_mm", "missed_fraction")
    readout: SkinMap

    def known_sensors_mm(self) -> np.ndarray | None:
        """Return the sensors' places, [channel, 2], if the model keeps them."""
        return None

    def score(
        self, batches: Batches, seed: int = 0, noise: bool = True, multitouch: bool = False
    ) -> list[ScoredPress]:
        """Data with room for several contacts in a trial always gets the multi-touch decoder."""
        return [
            score_press(
                self.readout,
                press,
                multitouch or self.needs_multitouch(batch),
                not self.is_validating,
            )
            for batch in batches
            for press in responses(self, [batch], seed, noise, self.known_sensors_mm())
        ]

    def needs_multitouch(self, batch: Batch) -> bool:
        return needed(batch, "positions_mm").shape[1] > 1

    def summarise(self, scored: list[ScoredPress]) -> dict[str, Any]:
        return summarise(scored)

    def chip_score(self, batches: Batches) -> tuple[str, float]:
        """The mean of ln(1 + error in mm), taken back to mm.

        On a hundred presses, one miss sways the mean as much as fine-tuning does, and the median
        is too coarse. Either would often throw a good fine-tuning away.
        """
        errors_mm = pooled(self.score(batches), "errors_mm")
        return "typical_error_mm", float(np.expm1(np.log1p(errors_mm).mean()))

    def labels_as_batch(self, signals: Tensor, labels: Tensor) -> dict[str, Any]:
        # In place of the force: how far the signals are from rest.
        distance = (signals - self.encoder.baseline.cpu()).norm(dim=2)
        return {
            "positions_mm": labels.cpu().float().reshape(len(labels), -1, 2),
            "load": (distance / distance.amax(1, keepdim=True)).nan_to_num(1).float(),
            "onset": torch.full((len(labels),), -1),
        }
