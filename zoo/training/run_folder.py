"""The folder that `somatozoo train` writes."""

import json
import logging
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError
from _somatozoo.files import write_text
from _somatozoo.folders import check_free, sole_writer
from zoo.checkpoint import read_checkpoint, save_model
from zoo.config import RunConfig, load_config
from zoo.evaluation.report import Section, table_as_csv, write_report
from zoo.training.fit import Prepared, defining_keys, fit, prepare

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

    def check_free(self, asked: bool = False) -> None:
        """`asked`: the user wants a run that is here continued or replaced."""
        check_free(self.path, "run", asked)

    def train(
        self, config: RunConfig, data: Any, resume: bool = False, overwrite: bool = False
    ) -> dict[str, Any] | None:
        """Train, test and write everything. Returns the metrics, in the first process only."""
        run = prepare(config, data, self.last)
        if not run.trainer.is_global_zero:
            fit(run, data, resume and self.last.exists())
            return None
        self.check_free(resume or overwrite)
        with sole_writer(self.path):
            if resume:
                self._check_same_run(run)
            return self._train(run, data, resume and self.last.exists())

    def _train(self, run: Prepared, data: Any, resume: bool) -> dict[str, Any]:
        # Whenever this is cut short, what is left is a finished run or one that can be resumed.
        results = self.report, self.history, self.metrics, self.model
        for stale in () if resume else (*results, self.last, self.log):
            stale.unlink(missing_ok=True)
        write_text(self.config, run.config.as_yaml())
        with _logging_to(self.log):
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
        now = run.model.provenance
        if not self.last.exists():
            if any(file.exists() for file in (self.model, self.metrics, self.history)):
                raise InputError(
                    f"{self.path}: this run is finished, and has no last.ckpt to resume"
                )
            if self.config.exists():  # stopped in its first epoch, unless the file is the user's
                written = load_config(self.config).model_dump(mode="json")
                if defining_keys(written) != defining_keys(now["config"]):
                    raise InputError(
                        f"{self.config}: this is not the config of this run. Replace it with "
                        "--overwrite, or choose another folder"
                    )
            return
        checkpoint = read_checkpoint(self.last)
        before = checkpoint["somatozoo"]["provenance"]
        if before["data"]["fingerprint"] != now["data"]["fingerprint"]:
            raise InputError(
                f"{self.path}: this run was started on other data: {before['data']['name']}"
            )
        old, new = _with_total_batch(before), _with_total_batch(now)
        for key, value in old.items():
            if new.get(key) != value:
                raise InputError(
                    f"{self.path}: this run was started with {key} = {value}, not {new.get(key)}. "
                    f"Resume it with --config {self.config}"
                )
        epochs, done = run.trainer.max_epochs or -1, checkpoint["epoch"] + 1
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


def _with_total_batch(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """A run may go on in more or fewer processes, if they make up the same batch."""
    keys = defining_keys(provenance["config"])
    total = keys.pop("data.batch_size") * provenance.get("processes", 1)
    return keys | {"data.batch_size × processes": total}


class _LogFile(logging.FileHandler):
    """On a full disk it loses its lines in silence; the next result to be written says why."""

    def handleError(self, record: logging.LogRecord) -> None:
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)

    def close(self) -> None:
        with suppress(OSError):
            super().close()


@contextmanager
def _logging_to(path: Path) -> Iterator[None]:
    handler = _LogFile(path, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.getLogger("zoo").addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger("zoo").removeHandler(handler)
        handler.close()
