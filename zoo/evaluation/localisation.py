"""Scoring estimated contact positions."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat


def match_contacts(
    true_mm: np.ndarray, found_mm: np.ndarray, centre_mm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An estimate for each true contact, and which contacts were missed.

    The pairing is one to one, with the least total distance. A contact left
    without an estimate is scored at the centre of the skin, as in the paper.
    """
    contacts, estimates = linear_sum_assignment(np.linalg.norm(true_mm[:, None] - found_mm, axis=2))
    estimated_mm = np.tile(centre_mm.astype(float), (len(true_mm), 1))
    estimated_mm[contacts] = found_mm[estimates]
    return estimated_mm, ~np.isin(np.arange(len(true_mm)), contacts)


def localisation_metrics(errors_mm: Tensor, missed: Tensor) -> dict[str, Tensor]:
    """Both are [contact]."""
    return {
        "median_error_mm": errors_mm.quantile(0.5),
        "mean_error_mm": errors_mm.mean(),
        "missed_fraction": missed.mean(),
    }


class LocalisationError(Metric):
    """Keeps every error, so that the median is exact across processes too."""

    errors_mm: list[Tensor]
    missed: list[Tensor]

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("errors_mm", [], dist_reduce_fx="cat")
        self.add_state("missed", [], dist_reduce_fx="cat")

    def update(self, errors_mm: Tensor, missed: Tensor) -> None:
        self.errors_mm.append(errors_mm)
        self.missed.append(missed.float())

    def compute(self) -> dict[str, Tensor]:
        return localisation_metrics(dim_zero_cat(self.errors_mm), dim_zero_cat(self.missed))
