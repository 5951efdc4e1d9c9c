"""Go on from any update of a stopped run.

By itself Lightning drops the rest of an epoch that was cut short and, under `max_steps`, ends the
last epoch a second time. So it is always resumed at an epoch's start, and then moved forward.
"""

from collections.abc import Mapping
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import Timer

_STAGES = ("ready", "started", "processed", "completed")


def rewind_to_epoch_start(checkpoint: dict[str, Any], batches_per_update: int) -> int | None:
    """Set a checkpoint's loops to the start of its first unfinished epoch, in place.

    Returns how many of that epoch's batches are in the weights, or None if it was not begun.
    """
    loop = checkpoint["loops"]["fit_loop"]
    batches = loop["epoch_loop.batch_progress"]
    is_whole, done = batches["is_last_batch"], batches["current"]["completed"]
    unused = 0 if is_whole else done % batches_per_update  # their gradients were not saved
    epochs = loop["epoch_progress"]["current"]["started"] - (not is_whole)
    loop["epoch_progress"] = {part: dict.fromkeys(_STAGES, epochs) for part in ("total", "current")}
    loop["epoch_loop.batch_progress"] = {
        "total": dict.fromkeys(_STAGES, batches["total"]["completed"] - unused),
        "current": dict.fromkeys(_STAGES, 0),
        "is_last_batch": False,
    }
    return None if is_whole else done - unused


def skip_batches(trainer: Trainer, number: int) -> None:
    """Move past the first batches of the epoch that is starting."""
    loop: Any = trainer.fit_loop
    for _ in range(number):
        next(loop._data_fetcher.iterator)
    loop.epoch_loop.restarting = True  # or it would count from 0 again
    vars(loop.epoch_loop.batch_progress.current).update(dict.fromkeys(_STAGES, number))


def time_is_used_up(trainer: Trainer, checkpoint: Mapping[str, Any]) -> str | None:
    """Return a sentence that says so, if the stopped run has had all of `max_time`."""
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (allowed_s := timer.time_remaining()) is not None:
            stored = checkpoint["callbacks"].get(timer.state_key, {})
            if (used_s := stored.get("time_elapsed", {}).get("train", 0)) >= allowed_s:
                return (
                    f"trainer.max_time is used up: it allows {allowed_s:.3g} s for the whole run, "
                    f"which has had {used_s:.3g} s. Raise it to train on"
                )
    return None
