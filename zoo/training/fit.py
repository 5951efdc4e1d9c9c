"""From a config and a datamodule to a trained model."""

import logging
import math
import signal
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import Trainer, seed_everything
from lightning.pytorch.utilities.exceptions import SIGTERMException

from zoo.checkpoint import read_checkpoint
from zoo.config import RunConfig
from zoo.families import task_class
from zoo.loading import load
from zoo.tasks import Task
from zoo.training.callbacks import EpochRecorder
from zoo.training.distributed import SameRun, together
from zoo.training.fine_tuning import started_from, with_its_ring
from zoo.training.identity import shared_facts
from zoo.training.recalibration import recalibrated
from zoo.training.trainer import as_stored, new_trainer, quiet_lightning, refusing_misfits

log = logging.getLogger(__name__)

# A callback of the user's may watch the validation of every epoch.
_DECIDE_VALIDATION = {"callbacks", "check_val_every_n_epoch", "val_check_interval"}


class Prepared(NamedTuple):
    """A run that is checked and ready, of which nothing is written yet."""

    config: RunConfig  # with every default filled in
    model: Task
    trainer: Trainer
    recorder: EpochRecorder


def starting_model(config: RunConfig, given: Task | None) -> Task | None:
    """Return the given model, or else the one that the config's `init` names."""
    return load(config.init) if given is None and config.init else given


def new_task(config: RunConfig, data: Any, init: Task | None = None) -> Task:
    """Return the config's task for a datamodule. `init` takes the place of the config's own."""
    if (init := starting_model(config, init)) is not None:
        data.match_channels(init.provenance.get("data", {}), only_if_same=True)
        config = config.model_copy(update={"model": with_its_ring(config.model, init, data)})
    recalibrates, name = config.model.get("recalibrated"), config.init or "the given model"
    with torch.random.fork_rng(devices=[]):  # for a user's own part, which may draw from it
        torch.manual_seed(config.seed)
        if recalibrates:
            task = recalibrated(config.model, data, init, config.seed)
            task.provenance["init"] = {"model": name, "made_anew": []}
        else:
            task = task_class(config.family).for_data(config.model, data.first_epoch(), config.seed)
    config = config.model_copy(update={"trainer": as_stored(config.trainer)})
    task.provenance |= {"config": config.plain() | {"model": task.hparams["settings"]}}
    task.note_data(data)
    return task if init is None or recalibrates else started_from(task, init, name)


def prepare(
    config: RunConfig,
    data: Any,
    last_checkpoint: Path | None = None,
    init: Task | None = None,
    resume: bool = False,
) -> Prepared:
    """Check a run. With a path, each epoch will end by saving there. `init` is as in `new_task`."""
    family = task_class(config.family)
    family.settings_type.parse(config.model, "model")
    batches = data.train_dataloader()
    data.val_dataloader(), data.test_dataloader()  # each refuses to be empty
    options = dict(config.trainer)
    recorder = EpochRecorder(family.monitor, family.higher_is_better, last_checkpoint)
    if not options.keys() & _DECIDE_VALIDATION:
        recorder.validations = config.validations
    with quiet_lightning():
        seed_everything(config.seed, workers=True, verbose=False)
        trainer = new_trainer(options, recorder)
    if trainer.max_epochs is None and trainer.max_steps == -1:
        # Processes share out the batches or, where a batch is one trial, that trial's windows.
        updates = math.ceil(len(batches) / (trainer.world_size if batches.batch_size else 1))
        updates = math.ceil(updates / trainer.accumulate_grad_batches)
        least = max(trainer.min_epochs or 0, math.ceil((trainer.min_steps or 0) / updates))
        options["max_epochs"] = max(
            min(math.ceil(config.updates / updates), config.most_epochs), least
        )
        trainer.fit_loop.max_epochs = options["max_epochs"]

    stopped = _stopped_fine_tuning(last_checkpoint) if resume else None
    model = new_task(config.model_copy(update={"trainer": options}), data, stopped or init)
    if stopped is not None:
        model.provenance["init"] = stopped.provenance["init"]
    config = RunConfig.parse(model.provenance["config"])
    if trainer.world_size > 1:
        model.provenance["processes"] = trainer.world_size
    return Prepared(config, model, trainer, recorder)


def _stopped_fine_tuning(path: Path | None) -> Task | None:
    """A fine-tuning goes on from its own checkpoint, as its first model may have moved."""
    if path and path.exists() and "init" in read_checkpoint(path)["somatozoo"]["provenance"]:
        return load(path)
    return None


def fit(run: Prepared, data: Any, resume: bool = False) -> Task:
    """Train, and return the model with the weights of its best validation epoch."""
    checkpoint = run.recorder.path if resume else None
    if run.trainer.world_size > 1:
        facts = shared_facts(run.model.provenance, run.trainer.max_epochs, checkpoint)
        run.trainer.callbacks.append(SameRun(facts))  # type: ignore[attr-defined]
    on_interrupt = signal.getsignal(signal.SIGINT)
    with quiet_lightning(), together(run.trainer), refusing_misfits():
        try:
            run.trainer.fit(run.model, datamodule=data, ckpt_path=checkpoint, weights_only=True)
        except SIGTERMException:  # it would end the process with the status of a success
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as end:
            if not isinstance(end.__context__, KeyboardInterrupt):
                raise
            # Lightning ends the process instead, and leaves it deaf to the next Ctrl-C.
            signal.signal(signal.SIGINT, on_interrupt or signal.default_int_handler)
            raise KeyboardInterrupt from None
    if not run.trainer.global_step:
        log.warning("the trainer's limits allow no update, so this model is untrained")
    if run.recorder.best_weights:
        run.model.load_state_dict(run.recorder.best_weights)
    run.model.trainer = None
    return run.model.eval()
