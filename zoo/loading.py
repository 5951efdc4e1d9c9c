"""From a MODEL argument to a model or a task."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from _somatozoo.errors import InputError
from zoo.checkpoint import Checkpoint, Model, model_from, open_checkpoint
from zoo.models import SpikingModel
from zoo.presets.afferent import AFFERENT, AFFERENT_PROVENANCE, AfferentSettings
from zoo.published import NETWORKS, published_checkpoint
from zoo.registry import CHECKPOINTS, find_model

if TYPE_CHECKING:
    from zoo.tasks import Task

log = logging.getLogger(__name__)


def load(name: str | Path) -> "Task":
    """Return a model as a LightningModule, ready to predict, to evaluate or to train on.

    Args:
        name: a name from `list_models`, a run or deployment folder, or a .ckpt file.
    """
    from zoo.families import TextureAfferent, task_from  # Lightning is slow to import

    return TextureAfferent().eval() if str(name) == AFFERENT else _open(name, task_from)


def load_model(name: str | Path) -> SpikingModel:
    """Return the model alone, without importing Lightning. `name` is as for `load`."""
    if str(name) != AFFERENT:
        return _open(name, model_from)
    model = AfferentSettings().assemble({})
    model.family, model.provenance = "texture", dict(AFFERENT_PROVENANCE)
    return model.eval()


def _open(name: str | Path, build: Callable[[Checkpoint], Model]) -> Model:
    path = Path(name).expanduser()
    if (path / "deployment.json").is_file():
        from zoo.dynapse import DeploymentFolder

        return DeploymentFolder(path).load_with(build)
    if path.is_dir():
        if not (path / "model.ckpt").is_file():
            unfinished = (path / "last.ckpt").is_file()
            hint = "; finish its training with --resume, or name its last.ckpt" * unfinished
            raise InputError(f"{name}: this folder has no model.ckpt{hint}")
        return open_checkpoint(path / "model.ckpt", build)
    if path.suffix in (".nir", ".onnx") and path.exists():
        reader = "zoo.load_nir" if path.suffix == ".nir" else "ONNX Runtime"
        raise InputError(f"{name}: this is an export, not a checkpoint; run it with {reader}")
    if path.exists():
        return open_checkpoint(path, build)
    record = find_model(str(name))
    if record.name in NETWORKS:
        # A warning, so that it shows without any logging set up.
        log.warning("%s is by %s. Licence: %s.", record.name, record.credit, record.licence)
        return build(published_checkpoint(record.name))
    return open_checkpoint(CHECKPOINTS / f"{record.name}.ckpt", build)
