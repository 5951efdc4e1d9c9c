"""What the skin studies share."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from _somatozoo.settings import Settings
from zoo.evaluation.localisation import ScoredPress, pooled, summarise
from zoo.evaluation.report import data_kind
from zoo.evaluation.statistics import bootstrap_median_sd, spatial_blocks
from zoo.families import SkinLocaliser
from zoo.studies._study import Study

PAPER_IS_CONTEXT = "The paper's figures are from its own 2026 real presses, and are context only."


class FoldOptions(Settings):
    # 1 keeps the data's own split. More cross-validates, on the same folds for every model.
    folds: Annotated[int, Field(ge=1)] = 1
    block_mm: PositiveFloat | None = None  # of the blocked statistics; default: 120 blocks


class Tested(NamedTuple):
    """One setting: a model and its data for each fold, and the test presses of all folds."""

    runs: list[tuple[SkinLocaliser, Any]]
    scored: list[ScoredPress]


def train_and_test(
    study: Study, options: FoldOptions, config: str, overrides: Mapping[str, Any] | None = None
) -> Tested:
    folds = [{"data.fold": fold, "data.folds": options.folds} for fold in range(options.folds)]
    runs = [
        study.train(config, {**(overrides or {}), **fold})
        for fold in (folds if folds[1:] else [{}])
    ]
    return test(runs)


def test(runs: list[tuple[SkinLocaliser, Any]]) -> Tested:
    return Tested(
        runs, [each for model, data in runs for each in model.score(data.test_dataloader())]
    )


def model_and_data(study: Study, name: str) -> tuple[SkinLocaliser, Any]:
    """`name` is a config, which is trained on the study's data, or else a trained model."""
    model, data = study.model_and_data(name, "skin")
    return model, study.data() if data is None else data


def error_columns(
    errors_mm: np.ndarray, true_mm: np.ndarray, block_mm: float | None
) -> dict[str, float]:
    return {
        "median_mm": float(np.median(errors_mm)),
        "median_sd_mm": bootstrap_median_sd(errors_mm, spatial_blocks(true_mm, block_mm)),
        "mean_mm": float(errors_mm.mean()),
    }


def result_row(
    scored: list[ScoredPress], block_mm: float | None, metrics: Sequence[str] = ()
) -> dict[str, Any]:
    summary = summarise(scored)
    columns = error_columns(pooled(scored, "errors_mm"), pooled(scored, "true_mm"), block_mm)
    return columns | {name: summary[name] for name in metrics if name in summary}


def data_sentence(data: Any) -> str:
    return f"Data: {data.settings.path} ({data_kind(data.describe())}). {PAPER_IS_CONTEXT}"


def verdict(claim: str, seen: bool | None, evidence: str) -> dict[str, str]:
    """A row of the table that sets each of the paper's effects against this run."""
    answer = "not tested" if seen is None else "yes" if seen else "no"
    return {"the paper finds": claim, "seen here": answer, "evidence": evidence}
