"""A decoder's errors on labelled trials, beside those of the baselines."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from zoo.evaluation.force_baselines import BASELINES
from zoo.models.force.trials import Trial

SPIKING = "spiking"


class Scored(NamedTuple):
    trial: Trial
    estimates: dict[str, np.ndarray]  # [frame, finger], by SPIKING and by each baseline

    def rmse_pct_mvc(self, decoder: str = SPIKING) -> np.ndarray:
        """[finger]"""
        force, scored = self.trial.labels()
        return np.sqrt(np.square(self.estimates[decoder] - force)[scored].mean(0))


def errors(scored: Sequence[Scored], decoder: str = SPIKING) -> np.ndarray:
    """RMSE in %MVC, [trial, finger]."""
    return np.array([each.rmse_pct_mvc(decoder) for each in scored])


def summarise(scored: Sequence[Scored], fingers: Sequence[str]) -> dict[str, Any]:
    """As in the paper, the RMSE is taken for each trial and finger, and then averaged."""
    metrics = {"rmse_pct_mvc": float(errors(scored).mean())}
    metrics |= {f"{name}_rmse": float(errors(scored, name).mean()) for name in BASELINES}
    if len(fingers) > 1:
        by_finger = zip(fingers, errors(scored).mean(0).tolist(), strict=True)
        metrics |= {f"finger_{name}_rmse": value for name, value in by_finger}
    return metrics
