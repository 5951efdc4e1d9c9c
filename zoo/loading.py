"""From a MODEL argument to a model."""

import logging
from pathlib import Path

from _somatozoo.errors import InputError
from zoo.checkpoint import load_model
from zoo.models import TextureAfferent, ZooModel
from zoo.published import NETWORKS, build_published
from zoo.registry import CHECKPOINTS, find_model

log = logging.getLogger(__name__)


def load(name: str | Path) -> ZooModel:
    path = Path(name).expanduser()
    if (path / "deployment.json").is_file():
        from zoo.dynapse import DeploymentFolder

        return DeploymentFolder(path).load()
    if path.is_dir():
        if not (path / "model.ckpt").is_file():
            unfinished = (path / "last.ckpt").is_file()
            hint = "; finish its training with --resume, or name its last.ckpt" * unfinished
            raise InputError(f"{name}: this folder has no model.ckpt{hint}")
        return load_model(path / "model.ckpt")
    if path.exists():
        return load_model(path)
    record = find_model(str(name))
    if record.name == TextureAfferent.zoo_name:
        return TextureAfferent().eval()
    if record.name in NETWORKS:
        # A warning, so that it shows without any logging set up.
        log.warning("%s is by %s. Licence: %s.", record.name, record.credit, record.licence)
        return build_published(record.name)
    return load_model(CHECKPOINTS / f"{record.name}.ckpt")
