"""The folder that `somatozoo train` writes."""

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError
from _somatozoo.files import write_text
from zoo.checkpoint import read_checkpoint, save_model
from zoo.config import RunConfig
from zoo.evaluation.report import Section, table_as_csv, write_report
from zoo.training.fit import Prepared, fit, prepare

log = logging.getLogger(__name__)


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config = path / "config.yaml"
        self.last = path / "last.ckpt"
        self.model = path / "model.ckpt"
        self.metrics = path / "metrics.json"
        self.history = path / "history.csv"
        self.report = path / "report.html"
        self.log = path / "train.log"

    def check_free(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path}: this is a file; --out names a folder")
        if any(file.exists() for file in (self.config, *self._results, self.last)):
            raise InputError(
                f"{self.path}: this folder already holds a run. Continue it with --resume, "
                "replace it with --overwrite, or choose another folder"
            )

    @property
    def _results(self) -> tuple[Path, ...]:
        return self.model, self.metrics, self.history, self.report

    def train(self, config: RunConfig, data: Any, resume: bool = False) -> dict[str, Any] | None:
        """Train, test and write everything. Returns the metrics, in the first process only."""
        run = prepare(config, data, self.last)
        if resume and not self.last.exists() and self.model.exists():
            raise InputError(f"{self.path}: this run is finished, and has no last.ckpt to resume")
        resume = resume and self.last.exists()
        if resume:
            self._check_same_run(run)
        if not run.trainer.is_global_zero:
            fit(run, data, resume)
            return None

        for stale in () if resume else (*self._results, self.last, self.log):
            stale.unlink(missing_ok=True)
        write_text(self.config, run.config.as_yaml())
        with self._logging():
            sizes = ", ".join(
                f"{size} {name}" for name, size in run.model.network.layout.sizes.items()
            )
            log.info("%s %s on %s", "resuming" if resume else "training", sizes, data.settings.path)
            model = fit(run, data, resume)
            metrics = model.evaluate(data.test_dataloader())
            metrics["simulated"] = model.provenance["data"]["simulated"]
            model.provenance["metrics"] = metrics
            save_model(model, self.model)
            write_text(self.metrics, json.dumps(metrics, indent=2) + "\n")
            write_text(self.history, table_as_csv(run.keeper.history))
            self._write_report(run, data, metrics)
        return metrics

    def _check_same_run(self, run: Prepared) -> None:
        """Only the length of training, and where and how it runs, may change."""
        before, now = read_checkpoint(self.last)["somatozoo"]["provenance"], run.model.provenance
        if before["data"]["fingerprint"] != now["data"]["fingerprint"]:
            raise InputError(
                f"{self.path}: this run was started on other data: {before['data']['name']}"
            )
        old, new = dict(_flatten(before["config"])), dict(_flatten(now["config"]))
        free = ("trainer.", "updates", "description", "data.path", "data.num_workers")
        for key, value in old.items():
            if not key.startswith(free) and new.get(key) != value:
                raise InputError(
                    f"{self.path}: this run was started with {key} = {value}, not {new.get(key)}. "
                    f"Resume it with --config {self.config}"
                )
        epochs, done = run.trainer.max_epochs or -1, read_checkpoint(self.last)["epoch"] + 1
        if 0 <= epochs < done:
            raise InputError(f"{self.path}: this run has done {done} epochs, more than max_epochs")

    def _write_report(self, run: Prepared, data: Any, metrics: Mapping[str, Any]) -> None:
        from zoo.evaluation.figures import learning_curves

        source, best = run.model.provenance["data"], run.keeper.best_epoch
        kind = "simulated data" if source["simulated"] else "recorded data"
        credit = f" Data: {source['credit']}; {source['licence']}." * bool(source["credit"])
        shown = [{"metric": name, "value": v} for name, v in metrics.items() if name != "simulated"]
        kept = (
            f"The weights of epoch {best['epoch'] + 1}, the best on validation, were kept."
            if best
            else ""
        )
        sections = [
            Section(
                "Test results",
                f"On held-out trials of {source['name']} ({kind}).{credit}",
                table=shown,
            ),
            *run.model.report(data),
            Section("Learning", kept, learning_curves(run.keeper.history)),
            Section("Config", listing=run.config.as_yaml()),
        ]
        write_report(
            self.report, f"{run.config.family} model on {Path(source['name']).name}", sections
        )

    @contextmanager
    def _logging(self) -> Iterator[None]:
        handler = logging.FileHandler(self.log, encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        logging.getLogger("zoo").addHandler(handler)
        try:
            yield
        finally:
            logging.getLogger("zoo").removeHandler(handler)
            handler.close()


def _flatten(values: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(values, dict | list):
        for key, value in values.items() if isinstance(values, dict) else enumerate(values):
            yield from _flatten(value, f"{prefix}{key}.")
    else:
        yield prefix.removesuffix("."), values
