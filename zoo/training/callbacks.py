"""Lightning callbacks and plugins of a run."""

from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from torch import Tensor

from zoo.checkpoint import read_checkpoint, write_checkpoint


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class EpochRecorder(Checkpoint):
    """Keeps each epoch's metrics and the best epoch's weights, inside the one resumable file."""

    def __init__(self, monitor: str, higher_is_better: bool, path: Path | None) -> None:
        self.monitor, self.path = f"val/{monitor}", path
        self.sign = -1 if higher_is_better else 1
        self.history: list[dict[str, float]] = []
        self.best_weights: dict[str, Tensor] = {}
        self.best_epoch: dict[str, float] = {}

    @property
    def state_key(self) -> str:
        return "Keeper"  # as in the first release's checkpoints

    def on_train_epoch_end(self, trainer: Trainer, model: LightningModule) -> None:
        epoch = {"epoch": trainer.current_epoch} | {
            k: float(v) for k, v in trainer.callback_metrics.items()
        }
        if (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1):
            epoch = {name: value for name, value in epoch.items() if not name.startswith("val/")}
        self.history.append(epoch)
        if self.monitor in epoch and (
            not self.best_epoch
            or self.sign * epoch[self.monitor] <= self.sign * self.best_epoch[self.monitor]
        ):
            self.best_epoch = epoch
            self.best_weights = {
                name: each.cpu().clone() for name, each in model.state_dict().items()
            }
        if self.path is not None:
            trainer.save_checkpoint(self.path)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("history", "best_weights", "best_epoch")}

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
        elif trainer.is_global_zero and (epoch % max(epochs // 20, 1) == 0 or epoch == epochs):
            Console(stderr=True).print(line, highlight=False)

    def on_train_end(self, *args: Any) -> None:
        if self._bar:
            self._bar.stop()

    def on_exception(self, *args: Any) -> None:
        self.on_train_end()
