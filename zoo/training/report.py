"""A run's report.html: what all tasks show, around the task's own sections."""

from pathlib import Path
from typing import Any

from zoo.evaluation.report import Section, data_credit, data_kind, write_report
from zoo.training.fit import Prepared


def write_run_report(path: Path, run: Prepared, data: Any, scored: list[Any]) -> None:
    from zoo.evaluation.figures import learning_curves  # Matplotlib is slow to import

    source, best = run.model.provenance["data"], run.recorder.best_epoch
    metrics = run.model.provenance["metrics"]
    tested = f"On held-out trials of {source['name']} ({data_kind(source)} data)."
    shown = [{"metric": name, "value": v} for name, v in metrics.items() if name != "simulated"]
    kept = ""
    if best:
        kept = f"The weights of epoch {best['epoch'] + 1}, the best on validation, were kept."
    sections = [
        Section("Test results", tested + data_credit(source), table=shown),
        *run.model.report(data, scored),
        Section("Learning", kept, learning_curves(run.recorder.history)),
        Section("Config", listing=run.config.as_yaml()),
    ]
    write_report(path, f"{run.config.family} model on {Path(source['name']).name}", sections)
