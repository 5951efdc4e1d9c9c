"""From a config and a datamodule to a trained model."""

import math
import signal
from pathlib import Path
from typing import Any, NamedTuple

from lightning import Trainer, seed_everything
from lightning.pytorch.utilities.exceptions import SIGTERMException

from zoo.checkpoint import model_class
from zoo.config import RunConfig
from zoo.models import ZooModel
from zoo.training.callbacks import Keeper
from zoo.training.distributed import SameRun, together
from zoo.training.identity import shared_facts
from zoo.training.trainer import new_trainer, quiet_lightning

_MOST_EPOCHS = 300  # that `updates` may ask for, on a small data set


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
    with quiet_lightning():
        seed_everything(config.seed, workers=True, verbose=False)
        trainer = new_trainer(options, keeper)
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
        facts = shared_facts(run.model.provenance, run.trainer.max_epochs, checkpoint)
        run.trainer.callbacks.append(SameRun(facts))  # type: ignore[attr-defined]
    with quiet_lightning(), together(run.trainer):
        try:
            run.trainer.fit(run.model, datamodule=data, ckpt_path=checkpoint, weights_only=True)
        except SIGTERMException:  # it would end the process with the status of a success
            raise SystemExit(128 + signal.SIGTERM) from None
    if run.keeper.best_weights:
        run.model.load_state_dict(run.keeper.best_weights)
    return run.model.eval()
