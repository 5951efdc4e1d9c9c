"""The five architectures and the baselines, on the same presses (Ortone et al. 2026, fig. 3e)."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field

from zoo.baselines import best_baseline
from zoo.evaluation.figures import ACCENT, OURS, new_figure, plain
from zoo.evaluation.localisation import pooled
from zoo.evaluation.report import Section
from zoo.evaluation.skin_baselines import press_means, sensor_positions_mm, weighted_centroid
from zoo.evaluation.skin_figures import draw_error_distribution
from zoo.evaluation.statistics import blocked_wilcoxon, spatial_blocks
from zoo.studies._skin import (
    FoldOptions,
    data_sentence,
    error_columns,
    result_row,
    train_and_test,
    verdict,
)
from zoo.studies._study import Study

FAMILY = "skin"

POSITIVE_ONLY = "skin/sf_dir, positive parts only"
CONVENTIONAL = "tuned conventional model"
PAPER_MEDIANS_MM = {
    "skin/sf_dir": 3.05,
    "skin/sc_bio": 3.19,
    "skin/no_inhibition": 6.5,
    "skin/feedback": 3.98,
    "skin/combined": 3.17,
    POSITIVE_ONLY: 5.5,
    CONVENTIONAL: 4.49,  # the paper's own conventional network, which is another
}
PAPER_EFFECTS = [  # (the better, the worse)
    ("skin/sf_dir", "skin/sc_bio"),
    ("skin/sc_bio", "skin/no_inhibition"),
    ("skin/sc_bio", "skin/feedback"),
    ("skin/combined", "skin/sc_bio"),
    ("skin/sf_dir", POSITIVE_ONLY),
    ("skin/sf_dir", CONVENTIONAL),
]
METRICS = (
    "missed_fraction",
    "median_latency_ms",
    "false_contacts_per_min",
    "rest_spikes_per_s",
    "contact_spikes_per_s",
)


class Options(FoldOptions):
    configs: tuple[str, ...] = Field((*tuple(PAPER_MEDIANS_MM)[:5], "skin/fast"), min_length=1)
    positive_only: bool = True  # also train SF-DIR without the negative parts


def run(study: Study, options: Options) -> list[Section]:
    tested = {config: train_and_test(study, options, config) for config in options.configs}
    if options.positive_only:
        overrides = {"model.encoder.parts": "positive"}
        tested[POSITIVE_ONLY] = train_and_test(study, options, "skin/sf_dir", overrides)
    runs, scored = next(iter(tested.values()))
    true_mm = pooled(scored, "true_mm")
    errors_mm = {name: pooled(each.scored, "errors_mm") for name, each in tested.items()}
    results = {
        name: result_row(each.scored, options.block_mm, METRICS) for name, each in tested.items()
    }
    if len(true_mm) == len(scored):  # the baselines find one contact
        folds = [_baseline_errors_mm(model, data) for model, data in runs]
        for name in folds[0]:
            errors_mm[name] = np.concatenate([fold[name] for fold in folds])
            results[name] = error_columns(errors_mm[name], true_mm, options.block_mm)
    rows = [
        {"model": name, "paper_median_mm": PAPER_MEDIANS_MM.get(name), **row}
        for name, row in results.items()
    ]

    blocks, effects = spatial_blocks(true_mm, options.block_mm), []
    for better, worse in PAPER_EFFECTS:
        if better in errors_mm and worse in errors_mm:
            test = blocked_wilcoxon(errors_mm[better], errors_mm[worse], blocks)
            evidence = f"p = {test.p_value:.2g}, r = {test.effect_size:.2f}, {test.blocks} blocks"
            effects.append(verdict(f"{better} beats {worse}", test.p_value < 0.05, evidence))
    return [
        Section(
            "Architectures",
            f"{data_sentence(runs[0][1])} The paper's conventional network, set beside ours, "
            "is a different one. Error bars are blocked-bootstrap standard deviations.",
            _figure(rows, errors_mm),
            rows,
        ),
        Section(
            "Effects",
            "One-tailed Wilcoxon signed-rank tests on spatial blocks, at p < 0.05.",
            table=effects,
        ),
    ]


def _figure(rows: list[dict[str, Any]], errors_mm: dict[str, np.ndarray]) -> Figure:
    figure, (medians, distributions) = new_figure(1, 2, 4.2)
    names = [plain(row["model"].removeprefix("skin/")) for row in rows]
    spreads = [row["median_sd_mm"] for row in rows]
    medians.barh(names, [row["median_mm"] for row in rows], xerr=spreads, color=OURS, label="here")
    paper_mm = [row["paper_median_mm"] or np.nan for row in rows]
    medians.plot(paper_mm, names, "D", color=ACCENT, label="paper, on its real data")
    medians.set(xlabel="median error (mm)")
    medians.invert_yaxis()
    medians.legend(frameon=False, fontsize="small")
    for name, errors in zip(names, errors_mm.values(), strict=True):
        draw_error_distribution(distributions, errors, name)
    distributions.set_xlim(0, 8 * np.median([row["median_mm"] for row in rows]))
    return figure


def _baseline_errors_mm(model: Any, data: Any) -> dict[str, np.ndarray]:
    """Return the errors of the localisers without spikes on the test presses."""
    rest, test = model.encoder.baseline.numpy(), press_means(data.test_dataloader())
    centroids_mm = weighted_centroid(test.signals - rest, sensor_positions_mm(data, rest))
    errors_mm = {"weighted centroid": np.linalg.norm(centroids_mm - test.positions_mm, axis=1)}
    if tuned := best_baseline(model, data, model.score(data.test_dataloader()), math.inf):
        errors_mm[CONVENTIONAL] = tuned.problem.scores(tuned.scored)[1]
    return errors_mm
