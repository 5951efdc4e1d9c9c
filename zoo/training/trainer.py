"""A Lightning Trainer from a config's `trainer` section."""

import inspect
import logging
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from pathlib import PurePath
from typing import Any

import numpy as np
from jsonargparse import ArgumentError
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import (
    BatchSizeFinder,
    LearningRateFinder,
    ModelCheckpoint,
    ModelSummary,
    ProgressBar,
)
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.plugins import CheckpointIO

from _somatozoo.errors import InputError, suggestion
from zoo.training.callbacks import AtomicCheckpointIO, EpochRecorder, RunProgress
from zoo.training.distributed import cluster_plugins, with_our_strategy

# The fused kernels are on the CPU, so that is the default even beside a GPU.
_TRAINER_DEFAULTS = {"accelerator": "cpu", "devices": 1, "logger": False, "num_sanity_val_steps": 0}
_OPTIONS = inspect.signature(Trainer).parameters
_OBJECT = "python_object"  # stands in a stored config for what YAML cannot hold
_POSITIVE = ("accumulate_grad_batches", "check_val_every_n_epoch", "val_check_interval")
# Options that a run cannot honour: the values that change nothing, and the reason.
_REFUSED = {
    "barebones": ((False,), "a run needs the logged metrics to choose its best epoch"),
    "limit_test_batches": ((None, 1.0), "a run is scored on all of its test trials"),
    "model_registry": ((None,), "a run's model is saved in its folder"),
}


def new_trainer(options: Mapping[str, Any], recorder: EpochRecorder) -> Trainer:
    """Return the Trainer of a `trainer` section, with a run's own callbacks and plugins."""
    for key, value in options.items():
        _check(key, value)
    try:
        arguments = _instantiated(_TRAINER_DEFAULTS | dict(options))
        callbacks, plugins = _listed(arguments["callbacks"]), _listed(arguments["plugins"])
        recorder.saves = arguments["enable_checkpointing"] is not False
        if not recorder.saves and _has(callbacks, ModelCheckpoint):
            raise InputError("a ModelCheckpoint needs enable_checkpointing")
        if _has(callbacks, LearningRateFinder) or _has(callbacks, BatchSizeFinder):
            raise InputError("a run takes its learning rates and batch size from the config alone")
        has_bar = _has(callbacks, ProgressBar)
        shows_progress = arguments["enable_progress_bar"] is not False
        if shows_progress and not has_bar:
            callbacks.insert(0, RunProgress())
        if arguments["enable_model_summary"] and not _has(callbacks, ModelSummary):
            callbacks.append(ModelSummary())
        if not _has(plugins, CheckpointIO):
            plugins.append(AtomicCheckpointIO())
        arguments |= {
            "callbacks": [*callbacks, recorder],
            "plugins": plugins + cluster_plugins(arguments, plugins),
            "enable_checkpointing": True,
            "enable_progress_bar": shows_progress and has_bar,
            "enable_model_summary": False,
        }
        trainer = with_our_strategy(Trainer(**arguments), arguments)
    except (
        ArgumentError, MisconfigurationException, ValueError, TypeError, ImportError, RuntimeError
    ) as error:  # fmt: skip
        raise _refusal(error) from None
    if trainer.precision in ("16-true", "bf16-true"):
        raise InputError(
            f"trainer.precision: {trainer.precision} is too coarse for a membrane's small steps; "
            "take bf16-mixed, 32-true or 64-true"
        )
    return trainer


def as_stored(value: Any) -> Any:
    """Return a `trainer` section, or a part of it, in plain values. Objects leave their name."""
    if isinstance(value, Mapping):
        return {key: as_stored(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_stored(each) for each in value]
    if isinstance(value, timedelta):
        return {name: getattr(value, name) for name in ("days", "seconds", "microseconds")}
    if isinstance(value, PurePath | np.generic):
        return str(value) if isinstance(value, PurePath) else value.item()
    if isinstance(value, str | int | float | None):
        return value
    return {_OBJECT: f"{type(value).__module__}.{type(value).__qualname__}"}


def _check(key: str, value: Any) -> None:
    if key not in _OPTIONS:
        raise InputError(f"unknown key 'trainer.{key}'. {suggestion(key, _OPTIONS)}")
    if key in _REFUSED and repr(value) not in map(repr, _REFUSED[key][0]):
        raise InputError(f"trainer.{key} cannot be used: {_REFUSED[key][1]}")
    if key in _POSITIVE and isinstance(value, int | float) and value <= 0:
        raise InputError(f"trainer.{key} must be more than 0, not {value}")
    for each in _listed(value):
        if isinstance(each, Mapping) and _OBJECT in each:
            raise InputError(
                f"trainer.{key}: this run was given a {each[_OBJECT]} from Python. Give it again, "
                f"or a class_path entry in its place, or --trainer.{key} null"
            )


def _instantiated(options: Mapping[str, Any]) -> dict[str, Any]:
    """Lightning's own parser reads the section, so `class_path` entries work as in LightningCLI.

    Objects go round it, so that the caller's own are used, and not copies of them.
    """

    def is_object(value: Any) -> bool:
        return _OBJECT in repr(as_stored(value))

    entries, mixed = {}, {}
    for key, value in options.items():
        if not is_object(value):
            entries[key] = as_stored(value)
            continue
        mixed[key] = value
        if written := [as_stored(each) for each in _listed(value) if not is_object(each)]:
            entries[key] = written
    parser = LightningArgumentParser(exit_on_error=False)
    parser.add_lightning_class_args(Trainer, "trainer")
    arguments = dict(vars(parser.instantiate(parser.parse_object({"trainer": entries})).trainer))
    for key, value in mixed.items():
        made = iter(_listed(arguments[key]))
        merged = [each if is_object(each) else next(made) for each in _listed(value)]
        arguments[key] = merged if isinstance(value, list | tuple) else merged[0]
    return arguments


def _listed(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [] if items is None else [items]


def _has(items: list[Any], kind: type) -> bool:
    return any(isinstance(each, kind) for each in items)


def _refusal(error: Exception) -> InputError:
    return InputError(f"trainer: {' '.join(str(error).split())[:500]}")


@contextmanager
def refusing_misfits() -> Iterator[None]:
    """Around `trainer.fit`, where Lightning finds the options that do not suit a task or data."""
    try:
        yield
    except InputError:
        raise
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        names_option = re.search(rf"`({'|'.join(_OPTIONS)}|EarlyStopping)\b", str(error))
        if isinstance(error, MisconfigurationException) or names_option:
            raise _refusal(error) from None
        raise


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without its banners and tips, and the advice that does not apply to these models."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    # What a user's profiler or callback has to say is still shown.
    heard = [logging.getLogger(f"lightning.pytorch.{part}") for part in ("profilers", "callbacks")]
    levels = [logger.level for logger in loggers + heard]
    with warnings.catch_warnings():
        for advice in (
            ".*does not have many workers",
            ".*LeafSpec",
            ".*this fit will run with no optimizer",
            ".*GPU available but not used",
            ".*overridden `transfer_batch_to_device`",
            ".*checkpoint that ended before the epoch ended",  # see resuming.py
            ".*sync_dist=True",  # what is logged is already the same in all processes
        ):
            warnings.filterwarnings("ignore", advice)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            for logger in heard:
                logger.setLevel(logging.INFO)
            yield
        finally:
            for logger, level in zip(loggers + heard, levels, strict=True):
                logger.setLevel(level)
