"""The folder that `somatozoo train` writes."""

import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError
from _somatozoo.files import write_text
from _somatozoo.folders import check_free, sole_writer
from zoo.checkpoint import read_checkpoint, save_model
from zoo.config import RunConfig, load_config
from zoo.evaluation.report import table_as_csv
from zoo.tasks import Task
from zoo.training.distributed import may_be_a_follower
from zoo.training.fit import Prepared, fit, prepare
from zoo.training.identity import changed_key, completed, defining_keys
from zoo.training.report import write_run_report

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

    def check_free_to_train(self, resume: bool, overwrite: bool) -> None:
        if resume and overwrite:
            raise InputError("a run is either resumed or overwritten, not both")
        # Lightning starts the other processes of a run by repeating its command line.
        if not may_be_a_follower():
            self.check_free(resume or overwrite)

    def train(
        self,
        config: RunConfig,
        data: Any,
        resume: bool = False,
        overwrite: bool = False,
        init: Task | None = None,
    ) -> Task:
        """Train, test and write everything. Only the first process tests and writes."""
        run = prepare(config, data, self.last, init, resume)
        if not run.trainer.is_global_zero:
            return fit(run, data, resume and self.last.exists())
        self.check_free(resume or overwrite)
        with sole_writer(self.path):
            if resume:
                self._check_same_run(run, data)
            self._train(run, data, resume and self.last.exists())
        return run.model

    def _train(self, run: Prepared, data: Any, resume: bool) -> None:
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
            if start := run.model.provenance.get("init"):
                anew = ", ".join(start["made_anew"]) or "nothing"
                log.info("it starts from %s; made anew: %s", start["model"], anew)
            model = fit(run, data, resume)
            scored = model.test_on(data)
            save_model(model, self.model)
            write_text(self.metrics, json.dumps(model.provenance["metrics"], indent=2) + "\n")
            write_text(self.history, table_as_csv(run.recorder.history))
            write_run_report(self.report, run, data, scored)

    def _check_same_run(self, run: Prepared, data: Any) -> None:
        """Only the length of training, and where and how it runs, may change."""
        now = run.model.provenance
        if not self.last.exists():
            if any(file.exists() for file in (self.model, self.metrics, self.history)):
                raise InputError(
                    f"{self.path}: this run is finished, and has no last.ckpt to resume"
                )
            if self.config.exists():  # stopped in its first epoch, unless the file is the user's
                written = load_config(self.config).plain()
                if defining_keys(completed(written, data)) != defining_keys(now["config"]):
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
        if before.get("split", now["split"]) != now["split"] and not changed_key(before, now):
            raise InputError(f"{self.path}: this run was started on another split of the trials")
        if change := changed_key(before | {"config": completed(before["config"], data)}, now):
            raise InputError(
                f"{self.path}: this run was started with {change}. "
                f"Resume it with --config {self.config}"
            )
        epochs, done = run.trainer.max_epochs or -1, checkpoint["epoch"] + 1
        if 0 <= epochs < done:
            raise InputError(f"{self.path}: this run has done {done} epochs, more than max_epochs")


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
    logger = logging.getLogger("zoo")
    # In a script without logging, warnings must still reach the terminal.
    handlers = [handler, *([] if logger.hasHandlers() else [logging.lastResort])]
    level = logger.level
    logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
    for each in filter(None, handlers):
        logger.addHandler(each)
    try:
        yield
    finally:
        for each in filter(None, handlers):
            logger.removeHandler(each)
        logger.setLevel(level)
        handler.close()
