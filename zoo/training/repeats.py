"""One config trained with several seeds and on several folds, and what they show together."""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from _somatozoo.errors import InputError
from _somatozoo.files import write_text
from zoo.baselines import compare
from zoo.baselines.problems import problem_of
from zoo.config import RunConfig
from zoo.evaluation.report import (
    Section,
    data_credit,
    data_kind,
    flat,
    results_table,
    table_as_csv,
    write_report,
)
from zoo.tasks import Task
from zoo.training.run_folder import RunFolder
from zoo.training.testing import Tested


class Repeat(NamedTuple):
    config: RunConfig
    folder: RunFolder
    fold: int | None


def repeats_of(config: RunConfig, out: Path, seeds: int, folds: int | None) -> Iterator[Repeat]:
    """Yield each fold's runs in turn. Seeds count on from the config's."""
    if seeds < 1 or (folds is not None and folds < 2):
        raise InputError("there must be at least 1 seed, and at least 2 folds if any")
    if any(config.trainer.get(key, 1) != 1 for key in ("devices", "num_nodes")):
        raise InputError("seeds and folds train in one process; leave trainer.devices at 1")
    for fold in range(folds) if folds else [None]:
        data = config.data | ({"fold": fold, "folds": folds} if folds else {})
        for seed in range(config.seed, config.seed + seeds):
            name = f"seed{seed}" + f"-fold{fold}" * bool(folds)
            own = config.model_copy(update={"seed": seed, "data": data})
            yield Repeat(own, RunFolder(out / name), fold)


def train_repeats(
    repeats: list[Repeat],
    data_for: Callable[[RunConfig], Any],
    resume: bool = False,
    overwrite: bool = False,
    init: Task | None = None,
) -> dict[str, Any]:
    """Train each in its folder, and write and return the summary of all."""
    for config, folder, _ in repeats:
        folder.check_free_to_train(config, resume, overwrite)
    results: dict[int | None, list[Tested]] = {}
    rows, runs, groups = [], [], []
    for config, folder, fold in repeats:
        data, earlier = data_for(config), results.setdefault(fold, [])
        folder.known_baseline = earlier[0].baseline if earlier else None
        task = folder.train(config, data, resume, overwrite, init)
        assert folder.result
        earlier.append(folder.result)
        runs.append(metrics := task.provenance["metrics"])
        rows.append({"run": folder.path.name} | flat(metrics))
        if (problem := problem_of(task)) and len(earlier) == 1:
            groups.append(data.groups_of(problem.scores(earlier[0].scored)[0]))
        if baseline := metrics.get("baseline"):
            rows[-1]["baseline"] = baseline[metrics["comparison"]["metric"]]

    summary = _means([flat(each) for each in runs]) | {"simulated": metrics["simulated"]}
    summary |= {"runs": len(runs), "cost": _means([each["cost"] for each in runs])}
    has_baseline = all("baseline" in each for each in runs)
    if problem:
        ours = np.hstack([[problem.scores(x.scored)[1] for x in own] for own in results.values()])
        theirs, both = ours, (summary[problem.metric],) * 2
        if has_baseline:
            names = dict.fromkeys(each["baseline"]["name"] for each in runs)
            summary["baseline"] = _means([x["baseline"] for x in runs]) | {"name": "; ".join(names)}
            each_fold = (own[0].baseline.scored for own in results.values() if own[0].baseline)
            theirs = np.hstack([problem.scores(each)[1] for each in each_fold])[None]
            both = both[0], summary["baseline"][problem.metric]
        known = None if groups[0] is None else np.concatenate(groups)
        comparison = compare(problem, ours, np.broadcast_to(theirs, ours.shape), both, known)
        ends = [f"{problem.metric}_{end}" for end in ("low", "high")]
        # Without a single error, drawing anew shows no spread, and a run's exact interval stands.
        own = comparison.ours_low, comparison.ours_high
        summary |= {
            end: metrics.get(end, x) if own[0] == own[1] else x
            for end, x in zip(ends, own, strict=True)
        }
        if has_baseline:
            summary["comparison"] = comparison.summary(problem, summary["baseline"]["name"])
    _write(repeats[0].folder.path.parent, summary, rows, task.provenance["data"])
    return summary


def _means(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """An interval of one run says nothing of their mean, and so is left out."""
    return {
        key: float(np.mean([each[key] for each in runs]))
        for key, value in runs[0].items()
        if all(key in each for each in runs)
        and not (isinstance(value, str) or key.endswith(("_low", "_high")))
    }


def _write(out: Path, summary: dict[str, Any], rows: list[dict[str, Any]], source: Any) -> None:
    verdict = summary.get("comparison", {}).get("sentence", "No conventional model was fitted.")
    text = (
        f"{verdict} These are the means of {len(rows)} runs on held-out trials of "
        f"{source['name']} ({data_kind(source)} data). An interval holds 95 % of the results when "
        f"seeds and test trials, or whole groups of them, are drawn anew.{data_credit(source)}"
    )
    sections = [
        Section("Test results", text, table=results_table(summary)),
        Section("Each run", "Each has a report in its folder.", table=rows),
        Section("Cost", table=[summary["cost"]]),
    ]
    write_text(out / "runs.csv", table_as_csv(rows))
    write_report(out / "summary.html", f"{len(rows)} runs on {Path(source['name']).name}", sections)
    write_text(out / "summary.json", json.dumps(summary, indent=2) + "\n")
