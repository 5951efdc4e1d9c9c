"""The folder that `somatozoo train` writes.

- `config.yaml`: every key with its value, which is enough to repeat the run.
- `model.ckpt`: the best validated weights, with encoder and readout. The recommended configs
  validate only at the end, so these are their last weights. It is saved before it is scored.
- `last.ckpt`: the state after the latest epoch.
- `metrics.json`, `report.html`: the results on the test trials, with `baseline`, `comparison`
  and `cost`. Several seeds or folds add `summary.json` and `summary.html`.
- `figures/`: each figure as SVG, and its numbers as CSV.
- `history.csv`, `train.log`: learning curves and the log.

A resumed run goes on from the next batch, and ends with the weights of an unbroken one. If it is
lengthened, the cosine schedule stretches from there. A run whose `max_steps` was at most 1000
begins again instead.
"""

import base64
import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError
from _somatozoo.files import check_output, protecting, replacing, write_text
from _somatozoo.folders import check_free, sole_writer
from zoo.baselines import Baseline
from zoo.checkpoint import read_checkpoint, save_model
from zoo.config import RunConfig, load_config
from zoo.evaluation.report import FIGURES, table_as_csv
from zoo.tasks import Task
from zoo.training.distributed import may_be_a_follower
from zoo.training.fit import Prepared, fit, prepare
from zoo.training.identity import changed_key, completed, defining_keys
from zoo.training.report import write_run_report
from zoo.training.resuming import time_is_used_up
from zoo.training.testing import Tested, tested

_FEW_UPDATES = 1000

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
        self.known_baseline: Baseline | None = None  # of another run on the same split
        self.result: Tested | None = None

    def check_free(self, asked: bool = False) -> None:
        """`asked`: the user wants a run that is here continued or replaced."""
        check_free(self.path, "run", asked)

    def check_free_to_train(self, config: RunConfig, resume: bool, overwrite: bool) -> None:
        if resume and overwrite:
            raise InputError("a run is either resumed or overwritten, not both")
        # Lightning starts the other processes of a run by repeating its command line.
        if not may_be_a_follower(config.trainer):
            self.check_free(resume or overwrite)
            start = [] if resume or not config.init else [Path(config.init).expanduser()]
            inputs = [*start, *(each / "model.ckpt" for each in start)]
            with protecting([*inputs, Path(str(config.data.get("path", ""))).expanduser()]):
                for file in (self.last, self.model, self.metrics, self.history, self.log):
                    check_output(file)

    def train(
        self,
        config: RunConfig,
        data: Any,
        resume: bool = False,
        overwrite: bool = False,
        init: Task | None = None,
    ) -> Task:
        """Train, test and write everything. Only the first process tests and writes."""
        goes_on = resume and self.last.exists() and not self._begins_again(config, init)
        run = prepare(config, data, self.last, init, goes_on)
        if not run.trainer.is_global_zero:
            return fit(run, data, goes_on)
        self.check_free(resume or overwrite)
        with sole_writer(self.path):
            if resume:
                self._check_same_run(run, data)
                if self.last.exists() and not goes_on:
                    log.info("the learning rate fell over the old max_steps, so this begins again")
            self._train(run, data, goes_on)
        return run.model

    def _begins_again(self, config: RunConfig, init: Task | None) -> bool:
        """Whether a short run, whose rate fell to zero at `max_steps`, is now to be longer.

        Only by making its few updates again does it become the unbroken run.
        """
        checkpoint = read_checkpoint(self.last)
        before, done = checkpoint["somatozoo"]["provenance"], checkpoint["global_step"]
        return (
            before["config"]["trainer"].get("max_steps") == done <= _FEW_UPDATES
            and config.trainer.get("max_steps") not in range(done + 1)
            and bool(checkpoint["somatozoo"]["epoch_errors"])  # it has an optimiser
            and before["config"]["model"]["optimisation"]["schedule"] == "cosine"
            and ("init" not in before or init is not None or bool(config.init))
        )

    def _train(self, run: Prepared, data: Any, resume: bool) -> None:
        # Whenever this is cut short, what is left is a finished run or one that can be resumed.
        results = self.report, self.history, self.metrics, self.model
        drawn = [
            x for svg in self.path.glob(f"{FIGURES}/*.svg") for x in (svg, svg.with_suffix(".csv"))
        ]
        for stale in () if resume else (*results, *drawn, self.last, self.log):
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
            try:
                model = fit(run, data, resume)
            except InputError:
                if not self.last.exists():  # so that the corrected command finds the folder free
                    self.config.unlink(missing_ok=True)
                raise
            except KeyboardInterrupt:
                log.warning("stopped; continue the run in %s with --resume", self.path)
                raise
            for stale in (self.report, self.metrics):
                stale.unlink(missing_ok=True)
            save_model(model, self.model)  # first, so that no fault in a test trial can lose it
            for name, text in (
                model.provenance["data"].get("decomposition", {}).get("filters", {}).items()
            ):
                with replacing(self.path / name) as temporary:
                    temporary.write_bytes(base64.b64decode(text))
            write_text(self.history, table_as_csv(run.recorder.history))
            try:
                self.result = tested(model, data, run.config.baseline_s, self.known_baseline)
                save_model(model, self.model)
                write_text(self.metrics, json.dumps(model.provenance["metrics"], indent=2) + "\n")
                write_run_report(self.report, run, data, self.result)
            except InputError as error:
                raise InputError(
                    f"the trained model is saved in {self.model}, but scoring it failed: {error}"
                ) from None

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
        if 0 <= run.trainer.max_steps < (done := checkpoint["global_step"]):
            raise InputError(f"{self.path}: this run has made {done} updates, more than max_steps")
        if used_up := time_is_used_up(run.trainer, checkpoint):
            if self.report.exists():
                raise InputError(f"{self.path}: {used_up}")
            log.warning(used_up)  # and its results are still to be written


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
