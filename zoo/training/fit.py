"""From a config and a datamodule to a trained model."""

import inspect
import logging
import math
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from jsonargparse import ArgumentError
from lightning import Trainer, seed_everything
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.utilities.exceptions import SIGTERMException

from _somatozoo.errors import InputError, suggestion
from zoo.checkpoint import model_class, read_checkpoint
from zoo.config import RunConfig
from zoo.models import ZooModel
from zoo.training.callbacks import AtomicCheckpointIO, Keeper, RunProgress
from zoo.training.distributed import SameRun, together, with_our_strategy

_MOST_EPOCHS = 300  # that `updates` may ask for, on a small data set
_FREE_KEYS = ("trainer.", "updates", "description", "data.path", "data.num_workers")

# The fused kernels are on the CPU, so that is the default even beside a GPU.
_TRAINER_DEFAULTS = {"accelerator": "cpu", "devices": 1, "logger": False, "num_sanity_val_steps": 0}


class Prepared(NamedTuple):
    """A run that is checked and ready, of which nothing is written yet."""

    config: RunConfig  # with every default filled in
    model: ZooModel
    trainer: Trainer
    keeper: Keeper


def prepare(config: RunConfig, data: Any, last_checkpoint: Path | None = None) -> Prepared:
    """`data` is the family's datamodule. With a path, each epoch ends by saving there."""
    family = model_class(config.family)
    family.settings_type.parse(config.model, "model")
    batches = data.train_dataloader()
    data.val_dataloader(), data.test_dataloader()  # each refuses to be empty
    description = data.describe()
    options = dict(config.trainer)
    keeper = Keeper(family.monitor, family.higher_is_better, last_checkpoint)
    with _quiet_lightning():
        seed_everything(config.seed, workers=True, verbose=False)
        trainer = _new_trainer(options, keeper)
    if options.get("max_epochs") is None and options.get("max_steps", -1) == -1:
        # Processes share out the batches or, where a batch is one trial, that trial's windows.
        updates = math.ceil(len(batches) / (trainer.world_size if batches.batch_size else 1))
        options["max_epochs"] = min(math.ceil(config.updates / updates), _MOST_EPOCHS)
        trainer.fit_loop.max_epochs = options["max_epochs"]

    model = family.for_data(config.model, batches, config.seed)
    resolved = {
        "model": model.settings.model_dump(mode="json"),
        "data": data.settings.model_dump(mode="json") | {"path": description["name"]},
        "trainer": options,
    }
    config = config.model_copy(update=resolved)
    model.provenance = {"config": config.model_dump(mode="json"), "data": description}
    if trainer.world_size > 1:
        model.provenance["processes"] = trainer.world_size
    return Prepared(config, model, trainer, keeper)


def fit(run: Prepared, data: Any, resume: bool = False) -> ZooModel:
    """Train, and return the model with the weights of its best validation epoch."""
    checkpoint = run.keeper.path if resume else None
    if run.trainer.world_size > 1:
        run.trainer.callbacks.append(SameRun(_facts(run, checkpoint)))  # type: ignore[attr-defined]
    with _quiet_lightning(), together(run.trainer):
        try:
            run.trainer.fit(run.model, datamodule=data, ckpt_path=checkpoint, weights_only=True)
        except SIGTERMException:  # it would end the process with the status of a success
            raise SystemExit(128 + signal.SIGTERM) from None
    if run.keeper.best_weights:
        run.model.load_state_dict(run.keeper.best_weights)
    return run.model.eval()


def _facts(run: Prepared, checkpoint: Path | None) -> dict[str, Any]:
    """What all the processes of a run must agree on."""
    return {
        "data": run.model.provenance["data"]["fingerprint"],
        "config": defining_keys(run.config.model_dump(mode="json")),
        "number of epochs": run.trainer.max_epochs,
        "last.ckpt": checkpoint and read_checkpoint(checkpoint)["global_step"],
    }


def defining_keys(config: Mapping[str, Any]) -> dict[str, Any]:
    """Its dotted keys, but for those that say how long, where and how a run is made."""
    return {key: value for key, value in _flatten(config) if not key.startswith(_FREE_KEYS)}


def _flatten(values: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(values, dict | list):
        for key, value in values.items() if isinstance(values, dict) else enumerate(values):
            yield from _flatten(value, f"{prefix}{key}.")
    else:
        yield prefix.removesuffix("."), values


def _new_trainer(options: Mapping[str, Any], keeper: Keeper) -> Trainer:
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
        callbacks = [*_listed(arguments["callbacks"]), keeper]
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
def _quiet_lightning() -> Iterator[None]:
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
