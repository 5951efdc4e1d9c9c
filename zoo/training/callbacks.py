"""Lightning callbacks and plugins of a run."""

import math
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, StochasticWeightAveraging
from lightning.pytorch.plugins.io import TorchCheckpointIO
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from torch import Tensor

from zoo.checkpoint import read_checkpoint, write_checkpoint
from zoo.training.resuming import rewind_to_epoch_start, skip_batches


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class EpochRecorder(Checkpoint):
    """Keeps each epoch's metrics and the best validated weights, inside the one resumable file.

    An epoch that `max_steps`, `max_time` or a callback cuts short is validated and recorded too.
    A resumed run takes that back, and goes on from the next batch.
    """

    def __init__(self, monitor: str, higher_is_better: bool, path: Path | None) -> None:
        self.monitor, self.path = f"val/{monitor}", path
        self.sign = -1 if higher_is_better else 1
        self.saves = True
        self.validations: int | None = None  # about how many to make, if not one an epoch
        self.history: list[dict[str, float]] = []
        self.best_weights: dict[str, Tensor] = {}
        self.best_epoch: dict[str, float] = {}
        self.before_the_cut: dict[str, Any] = {}
        self._validated: dict[str, Tensor] = {}  # the weights of this epoch's latest validation
        self._batches_done: int | None = None  # of a resumed epoch
        self._so_far: dict[str, Any] = {}

    @property
    def state_key(self) -> str:
        return "Keeper"  # as in the first release's checkpoints

    def on_load_checkpoint(self, trainer: Trainer, model: Any, checkpoint: dict[str, Any]) -> None:
        self._batches_done = rewind_to_epoch_start(checkpoint, trainer.accumulate_grad_batches)

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        self._plan_validation(trainer)  # a resumed run may end an epoch before its first batch

    def on_train_epoch_start(self, trainer: Trainer, model: Any) -> None:
        before, self.before_the_cut, self._validated = self.before_the_cut, {}, {}
        if self._batches_done is not None:
            skip_batches(trainer, self._batches_done)
            del self.history[-1:]
            self.best_epoch = before.get("best_epoch", self.best_epoch)
            self.best_weights = before.get("best_weights", self.best_weights)
            self._batches_done, self._so_far = None, before.get("epoch", {})

    def on_train_batch_start(self, trainer: Trainer, model: Any, *args: Any) -> None:
        if self._so_far:  # only now, as the task starts its epoch after the callbacks
            model.resume_epoch(self._so_far)
            self._so_far = {}
        self.before_the_cut = {"best_epoch": self.best_epoch, "best_weights": self.best_weights}

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        if trainer.global_step == trainer.max_steps:
            trainer.should_stop = True  # Lightning then validates, as it does after max_time
        self._plan_validation(trainer)

    def _plan_validation(self, trainer: Trainer) -> None:
        if self.validations and (epochs := trainer.max_epochs or -1) > 0:
            epoch, apart = trainer.current_epoch + 1, max(round(epochs / self.validations), 1)
            due = trainer.should_stop or (epochs - epoch) % apart == 0
            trainer.check_val_every_n_epoch = 1 if due else epoch + 1

    def on_validation_epoch_start(self, trainer: Trainer, model: LightningModule) -> None:
        # Here, and not later, a callback that averages the weights has put its own in place.
        if not trainer.sanity_checking:
            self._validated = {name: x.cpu().clone() for name, x in model.state_dict().items()}

    def on_validation_end(self, trainer: Trainer, model: LightningModule) -> None:
        scores = self._metrics(trainer)
        best = self.sign * self.best_epoch.get(self.monitor, math.nan)
        score = self.sign * scores.get(self.monitor, math.nan)
        if score <= best or (math.isnan(best) and self.monitor in scores):
            self.best_epoch, self.best_weights = scores, self._validated

    def on_train_epoch_end(self, trainer: Trainer, model: Any) -> None:
        self.history.append(self._metrics(trainer))
        if self.best_weights is self._validated and self.best_weights:
            self.best_epoch = self.history[-1]
        is_whole = trainer.is_last_batch
        self.before_the_cut = (
            {} if is_whole else self.before_the_cut | {"epoch": model.epoch_so_far()}
        )
        if self.path is not None and self.saves:
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_train_end(self, trainer: Trainer, model: LightningModule) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if any(isinstance(each, StochasticWeightAveraging) for each in callbacks):
            self.best_epoch, self.best_weights = {}, {}  # the average is made only now, and is kept

    def _metrics(self, trainer: Trainer) -> dict[str, float]:
        """Lightning keeps the scores of earlier epochs, which are left out."""
        return {"epoch": trainer.current_epoch} | {
            name: float(value)
            for name, value in trainer.callback_metrics.items()
            if self._validated or not name.startswith("val/")
        }

    def state_dict(self) -> dict[str, Any]:
        names = "history", "best_weights", "best_epoch", "before_the_cut"
        return {name: getattr(self, name) for name in names}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)


class RunProgress(Callback):
    """One bar for the whole run, on standard error; without a terminal, a line now and then."""

    def __init__(self) -> None:
        self._bar: Progress | None = None

    def on_train_start(self, trainer: Trainer, model: LightningModule) -> None:
        console = Console(stderr=True)
        if trainer.is_global_zero and console.is_terminal:
            columns = (BarColumn(), TimeElapsedColumn(), TimeRemainingColumn())
            self._bar = Progress(TextColumn("{task.description}"), *columns, console=console)
            total = trainer.estimated_stepping_batches
            self._task = self._bar.add_task("training", total=total if total > 0 else None)
            self._bar.start()

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        if self._bar:
            self._bar.update(self._task, completed=trainer.global_step)

    def on_train_epoch_end(self, trainer: Trainer, model: LightningModule) -> None:
        epoch, epochs = trainer.current_epoch + 1, trainer.max_epochs or -1
        metrics = "".join(
            f"  {name} {value:.3g}" for name, value in trainer.progress_bar_metrics.items()
        )
        line = f"epoch {epoch}{f'/{epochs}' * (epochs > 0)}{metrics}"
        if self._bar:
            self._bar.update(self._task, description=line)
        elif trainer.is_global_zero and (epoch % max(-(-epochs // 20), 1) == 0 or epoch == epochs):
            Console(stderr=True).print(line, highlight=False)

    def on_train_end(self, *args: Any) -> None:
        if self._bar:
            self._bar.stop()

    def on_exception(self, *args: Any) -> None:
        self.on_train_end()
