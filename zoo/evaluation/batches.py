"""What a datamodule's batch holds."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from _somatozoo.errors import InputError

Batch = Mapping[str, Any]
Batches = Iterable[Batch]
_SOURCES = {
    "signals": "an array 'signals', or events; motor units with force are for a force config",
    "label": "labels: a folder for each class, an array 'labels', or a column 'label'",
    "targets": "targets: an array 'targets', or columns whose names begin with 'target'",
    "positions_mm": "contact positions: an array 'positions_mm', or columns x_mm and y_mm",
    "emg": "raw EMG with force: open it with datamodules.load(path, family='emg')",
    "force_pct_mvc": "motor units with force: arrays 'spike_times_s' and 'force_pct_mvc'",
}


def batch_rate_hz(batch: Batch) -> float:
    """Return the sampling rate, which is 0 for snapshots."""
    return float(batch["rate_hz"][0])


def offset_removed(batch: Batch) -> bool:
    """Return whether the datamodule subtracted each trial's first sample."""
    return "offset_removed" in batch and bool(batch["offset_removed"][0])


def unpadded(batch: Batch, name: str = "signals") -> list[Tensor]:
    """Return each trial's [time, ...] values without their padding."""
    return [each[:n] for each, n in zip(batch[name], batch["length"].tolist(), strict=True)]


def needed(batch: Batch, name: str) -> Any:
    """Return an entry without which a task can be neither trained nor scored."""
    if name not in batch:
        raise InputError(f"training and evaluating this model need {_SOURCES[name]}")
    return batch[name]
