"""Validation scores that come out the same on any number of processes."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat


class TrialScores(Metric):
    """Every trial's scores, [trial, ...], once each and in order; so medians are exact too.

    To give all processes equally many batches, Lightning has some trials scored twice.
    """

    trials: list[Tensor]
    scores: list[Tensor]

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("trials", [], dist_reduce_fx="cat")
        self.add_state("scores", [], dist_reduce_fx="cat")

    def update(self, trials: Tensor, scores: Tensor) -> None:
        self.trials.append(torch.as_tensor(trials).reshape(-1).to(self.device))
        self.scores.append(scores.to(self.device, torch.float32))

    def compute(self) -> Tensor:
        firsts = np.unique(dim_zero_cat(self.trials).cpu().numpy(), return_index=True)[1]
        return dim_zero_cat(self.scores)[torch.from_numpy(firsts)]
