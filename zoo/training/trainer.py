"""A Lightning Trainer from a config's `trainer` section."""

import inspect
import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from jsonargparse import ArgumentError
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser

from _somatozoo.errors import InputError, suggestion
from zoo.training.callbacks import AtomicCheckpointIO, EpochRecorder, RunProgress
from zoo.training.distributed import with_our_strategy

# The fused kernels are on the CPU, so that is the default even beside a GPU.
_TRAINER_DEFAULTS = {"accelerator": "cpu", "devices": 1, "logger": False, "num_sanity_val_steps": 0}


def new_trainer(options: Mapping[str, Any], recorder: EpochRecorder) -> Trainer:
    """Lightning's own parser reads the section, so `class_path` entries work as in LightningCLI."""
    known = inspect.signature(Trainer).parameters
    for key in options:
        if key not in known:
            raise InputError(f"unknown key 'trainer.{key}'. {suggestion(key, known)}")
    parser = LightningArgumentParser(exit_on_error=False)
    parser.add_lightning_class_args(Trainer, "trainer")
    try:
        parsed = parser.parse_object({"trainer": _TRAINER_DEFAULTS | dict(options)})
        arguments = dict(vars(parser.instantiate(parsed).trainer))
        callbacks = [*_listed(arguments["callbacks"]), recorder]
        if arguments["enable_progress_bar"] is not False:
            callbacks.insert(0, RunProgress())
        ours: dict[str, Any] = {
            "callbacks": callbacks,
            "plugins": [*_listed(arguments["plugins"]), AtomicCheckpointIO()],
            "enable_checkpointing": True,
            "enable_progress_bar": False,
            "enable_model_summary": False,
        }
        return with_our_strategy(Trainer(**arguments | ours), arguments | ours)
    except (ArgumentError, MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {' '.join(str(error).split())[:300]}") from None


def _listed(items: Any) -> list[Any]:
    return items if isinstance(items, list) else [] if items is None else [items]


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without its banners and tips, and the advice that does not apply to these models."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for advice in (
            ".*does not have many workers",
            ".*LeafSpec",
            ".*this fit will run with no optimizer",
            ".*GPU available but not used",
            ".*overridden `transfer_batch_to_device`",
            ".*sync_dist=True",  # what is logged is already the same in all processes
        ):
            warnings.filterwarnings("ignore", advice)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
