"""Several contacts at once, from recordings of single ones (Ortone et al. 2026, fig. S5)."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from pydantic import PositiveFloat, PositiveInt
from scipy.spatial.distance import pdist

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.evaluation import skin_figures
from zoo.evaluation.batches import Batch
from zoo.evaluation.figures import ACCENT, OURS, new_figure
from zoo.evaluation.localisation import ScoredPress
from zoo.evaluation.report import Section
from zoo.evaluation.skin_baselines import press_means
from zoo.families import SkinLocaliser
from zoo.studies._skin import data_sentence, model_and_data, result_row, verdict
from zoo.studies._study import Study

FAMILY = "skin"

PAPER_MEDIANS_MM = {1: 3.4, 2: 6.1, 3: 7.5, 4: 10.7}
_SEPARATION_OF_SPAN = 0.15
_MOST_PRESSES_TO_COMBINE = 500


class Options(Settings):
    model: str = "skin/sf_dir"  # a config to train, or a trained model
    trials: PositiveInt = 200  # for each number of contacts
    seed: PositiveInt = 1  # of the presses; the default training data has seed 0
    block_mm: PositiveFloat | None = None


def run(study: Study, options: Options) -> list[Section]:
    model, data = model_and_data(study, options.model)
    held_out = model.held_out(data)
    if len(data[0]["positions_mm"]) > 1:
        origin, batches = "The data's own multi-touch trials.", [held_out]
    elif data.describe()["simulated"]:
        origin = "Newly simulated simultaneous presses."
        settings = {"data.simulator.presses": options.trials, "data.simulator.seed": options.seed}
        sets = [study.data(settings | {"data.simulator.contacts": n}) for n in PAPER_MEDIANS_MM]
        batches = [each.loader(range(len(each))) for each in sets]
    else:
        origin = "Sums of held-out single presses, which assumes that the skin responds linearly."
        batches = [_superposed(model, held_out, n, options) for n in PAPER_MEDIANS_MM]

    by_contacts: dict[int, list[ScoredPress]] = {}
    for each in batches:
        for scored in model.score(each, multitouch=True):
            by_contacts.setdefault(len(scored.true_mm), []).append(scored)
    by_contacts = dict(sorted(by_contacts.items()))
    metrics = ("missed_fraction", "spurious_per_trial", "trials")
    rows = [
        {
            "contacts": n,
            "paper_median_mm": PAPER_MEDIANS_MM.get(n),
            **result_row(scored, options.block_mm, metrics),
        }
        for n, scored in by_contacts.items()
    ]
    medians = [row["median_mm"] for row in rows]
    evidence = ", ".join(f"{median:.2f}" for median in medians) + " mm"
    rises = medians == sorted(medians) if medians[1:] else None
    summed = model.settings.learning.superposed_fraction
    training = f" Unlike the paper's, {summed:.1%} of its training trials were sums of presses."
    text = (
        f"{origin} The model is not told how many there are.{training * bool(summed)} "
        f"{data_sentence(data)}"
    )
    return [
        Section("Multi-touch", text, _figure(model, rows, by_contacts), rows),
        Section(
            "Effects", table=[verdict("error grows with the number of contacts", rises, evidence)]
        ),
    ]


def _superposed(
    model: SkinLocaliser, singles: Iterable[Batch], contacts: int, options: Options
) -> Iterator[Batch]:
    """Snapshots made by adding the mean responses of presses that lie well apart."""
    means = press_means(singles, _MOST_PRESSES_TO_COMBINE)
    rest = model.encoder.baseline.numpy()
    least_mm = _SEPARATION_OF_SPAN * np.ptp(means.positions_mm, axis=0).max()
    generator = np.random.default_rng([options.seed, contacts])
    for trial in range(options.trials):
        for _ in range(10_000):
            chosen = generator.integers(len(means.signals), size=contacts)
            if (pdist(means.positions_mm[chosen]) > least_mm).all():
                break
        else:
            raise InputError(f"the held-out presses do not include {contacts} that lie well apart")
        snapshot = {
            "signals": (rest + (means.signals[chosen] - rest).sum(0))[None],
            "positions_mm": means.positions_mm[chosen],
            "load": np.ones(1),
            **{"rate_hz": 0, "length": 1, "has_force": False, "onset": -1, "trial": trial},
        }
        yield {name: torch.as_tensor(values)[None] for name, values in snapshot.items()}


def _figure(
    model: SkinLocaliser, rows: list[dict[str, Any]], by_contacts: dict[int, list[ScoredPress]]
) -> Figure:
    figure, (errors, *examples) = new_figure(1, 1 + min(len(rows), 3), 3.2)
    contacts = list(by_contacts)
    errors.errorbar(
        contacts,
        *([row[key] for row in rows] for key in ("median_mm", "median_sd_mm")),
        marker="o",
        color=OURS,
        label="here",
    )
    errors.plot(*zip(*PAPER_MEDIANS_MM.items(), strict=True), "D", color=ACCENT, label="paper")
    errors.set(xlabel="contacts", ylabel="median error (mm)", ylim=(0, None), xticks=contacts)
    errors.legend(frameon=False, fontsize="small")
    for axes, count in zip(examples, contacts[-len(examples) :], strict=True):
        ranked = sorted(by_contacts[count], key=lambda each: each.errors_mm.mean())
        typical = ranked[len(ranked) // 2]
        axes.plot(*model.map.positions_mm.numpy().T, ".", color="#e3e7ec", markersize=2, zorder=0)
        skin_figures.draw_estimates(axes, typical.true_mm, typical.estimated_mm, typical.missed, 6)
        skin_figures.draw_skin(axes, f"Median trial of {count}")
    handles, labels = examples[-1].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower right", ncols=3, frameon=False, fontsize="small"
    )
    return figure
