"""A run's report.html: what all tasks show, around the task's own sections."""

from pathlib import Path
from typing import Any

from zoo.baselines import Baseline
from zoo.evaluation.report import Section, data_credit, data_kind, results_table, write_report
from zoo.evaluation.response import computing_ms_per_s
from zoo.training.fit import Prepared
from zoo.training.testing import Tested

_COST = (
    "For a second of the test signals. A synaptic operation is a spike that meets a weight. "
    "Multiply-adds are the encoder's and the readout's work on real values. The computing time "
    "is this computer's CPU time for a stream that is pushed every 10 ms."
)


def _tried(baseline: Baseline) -> Section:
    errors = sorted(baseline.validation_errors.items(), key=lambda each: each[1])
    return Section(
        "Conventional models",
        "All learned from the training trials. The best on validation is the baseline, "
        "unless a more usual one is as good within the noise.",
        table=[{"model": name, "validation error": error} for name, error in errors],
    )


def write_run_report(path: Path, run: Prepared, data: Any, result: Tested) -> None:
    from zoo.evaluation.figures import learning_curves  # Matplotlib is slow to import

    source, best = run.model.provenance["data"], run.recorder.best_epoch
    metrics, (scored, baseline) = run.model.provenance["metrics"], result
    signals = run.model.recordings(next(iter(data.test_dataloader())))[0]
    timing = {"computing_ms_per_s": computing_ms_per_s(run.model, *signals)}
    verdict = metrics["comparison"]["sentence"] if baseline else "No conventional model was fitted."
    tested = f"{verdict} On held-out trials of {source['name']} ({data_kind(source)} data)."
    conventional = []
    if baseline:
        scored = list(map(baseline.problem.beside, scored, baseline.scored))
        conventional.append(_tried(baseline))
    kept = ""
    if best:
        kept = f"The weights of epoch {best['epoch'] + 1}, the best on validation, were kept."
    sections = [
        Section("Test results", tested + data_credit(source), table=results_table(metrics)),
        *run.model.report(data, scored),
        *conventional,
        Section("Cost", _COST, table=[metrics["cost"] | timing]),
        Section("Learning", kept, learning_curves(run.recorder.history)),
        Section("Config", listing=run.config.as_yaml()),
    ]
    write_report(path, f"{run.config.family} model on {Path(source['name']).name}", sections)
