"""Train from Python."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch

from _somatozoo.errors import InputError, concerning
from datamodules import TrialDataModule
from datamodules.opening import for_family
from zoo.config import RunConfig, load_config, section
from zoo.presets import preset
from zoo.presets.general import GeneralSettings
from zoo.presets.layers import links_of, settings_with, take_layers
from zoo.tasks import Task
from zoo.training import RunFolder, fit, new_task, prepare
from zoo.training.fine_tuning import sections_to_adopt
from zoo.training.fit import starting_model
from zoo.training.repeats import repeats_of, train_repeats
from zoo.training.testing import tested
from zoo.wiring import fetched, find_atlas, open_data

log = logging.getLogger(__name__)

Data = TrialDataModule | str | Path | None
Init = Task | str | Path | None


def build(
    config: str | Path,
    data: Data = None,
    *,
    init: Init = None,
    overrides: Mapping[str, Any] | None = None,
    network: torch.nn.Module | None = None,
) -> Task:
    """Return an untrained LightningModule, sized and scaled from the data's training trials.

    `network` is a `zoo.nn.Sequential`, a copy of which takes the place of a general config's
    network. Its first `Linear` takes the standardised channels. If it ends in `LI`, the voltages
    are the estimates; if not, the config's readout weighs its last layer's spikes. The other
    arguments are those of `train`.
    """
    run = _config(config, data, init, overrides)
    if network is not None:
        if init is not None or not issubclass(preset(run.family), GeneralSettings):
            raise InputError("`network` is for the general and texture configs, without `init`")
        links = links_of(network)
        run = run.model_copy(update={"model": settings_with(run.model, links)})
        take_layers(task := new_task(run, _data(run, data, overrides)), links)
        return task
    start = starting_model(run, _start(run, init))
    if start is not None and isinstance(data, TrialDataModule):
        # The caller goes on to train with this very datamodule.
        data.match_channels(start.provenance.get("data", {}), only_if_same=True)
    return new_task(run, _data(run, data, overrides), start)


def train(
    config: str | Path,
    data: Data = None,
    *,
    out: str | Path | None = None,
    init: Init = None,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Task:
    """Train as `somatozoo train` does, and return the task with its best validated weights.

    Its test metrics are in `task.provenance["metrics"]`.

    Args:
        config: a YAML file, or the name of a bundled config such as "general/classifier".
        data: a datamodule, which takes the place of the config's `data` section, or a path.
        out: the run folder. Without it, nothing is written.
        init: a model to start from, as `load` takes it or returns it.
        overrides: config keys with dots, such as {"model.optimisation.freeze": ["encoder"]}.
        resume: continue the run in `out`.
        overwrite: replace the run in `out`.
    """
    run = _config(config, data, init, overrides)
    if out is not None:
        folder = RunFolder(Path(out).expanduser())
        folder.check_free_to_train(run, resume, overwrite)  # before the data, which may take long
        return folder.train(run, _data(run, data, overrides), resume, overwrite, _start(run, init))
    if resume:
        raise InputError("resume=True needs the run's folder: give `out`")
    data = _data(run, data, overrides)
    task = fit(prepare(run, data, init=_start(run, init)), data)
    try:
        tested(task, data, run.baseline_s)
    except Exception as error:  # nothing is on disk, so to raise would lose the training
        log.warning("the model is trained, but scoring it failed, so it has no metrics: %s", error)
    return task


def train_repeatedly(
    config: str | Path,
    data: Data = None,
    *,
    out: str | Path,
    seeds: int = 1,
    folds: int | None = None,
    init: Init = None,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Train with several seeds on each of several folds, in folders below `out`.

    Returns the mean metrics, as in `out`/summary.json. The other arguments are those of `train`.
    """
    run = _config(config, data, init, overrides)
    repeats = list(repeats_of(run, Path(out).expanduser(), seeds, folds))

    def data_for(own: RunConfig) -> TrialDataModule:
        fold = {f"data.{key}": own.data[key] for key in ("fold", "folds") if folds}
        return _data(own, data, {**(overrides or {}), **fold})

    return train_repeats(repeats, data_for, resume, overwrite, _start(run, init))


def _config(
    name: str | Path, data: Data, init: Init, overrides: Mapping[str, Any] | None
) -> RunConfig:
    given = dict(overrides or {})
    given |= {"data.path": str(data)} if isinstance(data, str | Path) else {}
    if init is not None:
        given["init"] = str(init) if isinstance(init, str | Path) else None
    config = load_config(name, given)
    for key in ("max_epochs", "max_steps") if "updates" in given else ():
        if config.trainer.get(key) not in (None, -1) and f"trainer.{key}" not in given:
            log.warning(
                "`updates` has no effect, as %s sets trainer.%s. Change that, or set it to null",
                *(name, key),
            )
    if config.inherit:
        start = starting_model(config, _start(config, init))
        if start is None or start.family != config.family:
            raise InputError(
                f"{name} starts from a trained {config.family} model; name it with --init"
            )
        config = config.inheriting(start.hparams["settings"])
    with concerning(name):
        settings = preset(config.family).parse(config.model, "model")
    if isinstance(settings, GeneralSettings) and (init is not None or config.init):
        start = None
        with suppress(InputError):  # the run says what is wrong with it, if it needs the model
            start = starting_model(config, _start(config, init))
        if sections := sections_to_adopt(settings, start):
            adopted = {f"model.{key}": each for key, each in sections.items()}
            return load_config(name, adopted | given)
    return config


def _data(config: RunConfig, data: Data, overrides: Mapping[str, Any] | None) -> TrialDataModule:
    if isinstance(data, TrialDataModule):
        data = for_family(data, config.family)
        return data.with_settings(data.seed or config.seed, **section("data", overrides or {}))
    if not isinstance(data, str | Path | None):
        raise InputError(
            f"the data must be a datamodule or a path, not {type(data).__name__}: see "
            "datamodules.from_arrays, from_dataset and load"
        )
    return open_data(config.family, config.data, config.seed)


def _start(config: RunConfig, init: Init) -> Task | None:
    if not isinstance(init, Task | str | Path | None):
        raise InputError("`init` must be a name, a path, or a model from zoo.load")
    start = init if isinstance(init, Task) else None
    if start is None and config.init:
        fetched(config.init)
    if config.model.get("recalibrated") and not config.inherit:
        find_atlas(start := starting_model(config, start))
    return start
