"""The checkpoint format: a Lightning .ckpt that holds only tensors and plain values."""

import io
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch

from _somatozoo import limits
from _somatozoo.errors import InputError, concerning, parsing, suggestion
from _somatozoo.files import check_format_version, replacing
from zoo.models import FAMILIES, ZooModel
from zoo.models.base import CHECKPOINT_FORMAT


def write_checkpoint(checkpoint: Mapping[str, Any], path: Path) -> None:
    # Through memory, so that a full disk raises OSError and the temporary name is not stored.
    content = io.BytesIO()
    torch.save(checkpoint, content)
    with replacing(path) as temporary:
        temporary.write_bytes(content.getbuffer())


def save_model(model: ZooModel, path: Path) -> None:
    """Without the optimiser's state: all that is needed to predict, evaluate or export."""
    checkpoint = {
        "pytorch-lightning_version": lightning.__version__,
        "state_dict": {name: values.cpu() for name, values in model.state_dict().items()},
    }
    model.on_save_checkpoint(checkpoint)
    write_checkpoint(checkpoint, path)


def read_checkpoint(path: Path) -> dict[str, Any]:
    with concerning(path), parsing("checkpoint"):
        if not path.stat().st_size:
            raise InputError("the file is empty")
        if not zipfile.is_zipfile(path):
            raise InputError("this is not a checkpoint, or it is cut off")
        limits.check_archive(path, limits.ARRAYS)
        with zipfile.ZipFile(path) as archive:  # torch.load does not look at the checksums
            if archive.testzip():
                raise InputError("this checkpoint is damaged: a checksum is wrong")
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise InputError(
                "this checkpoint holds Python objects, which are never loaded"
            ) from None
        limits.check_nesting(checkpoint, limits.ARRAYS)
        if not isinstance(checkpoint, dict) or "somatozoo" not in checkpoint:
            raise InputError("this checkpoint was not written by somatozoo")
        version = checkpoint["somatozoo"]["format_version"]
        check_format_version(version, CHECKPOINT_FORMAT, "checkpoint")
    return checkpoint


def model_class(family: str) -> type[ZooModel]:
    if family not in FAMILIES:
        raise InputError(f"there is no family '{family}'. {suggestion(family, FAMILIES)}")
    return FAMILIES[family]


def load_model(path: Path) -> ZooModel:
    checkpoint = read_checkpoint(path)
    with concerning(path), parsing("checkpoint"):
        model = model_class(checkpoint["somatozoo"]["family"])(**checkpoint["hyper_parameters"])
        model.on_load_checkpoint(checkpoint)
        model.load_state_dict(checkpoint["state_dict"])
    return model.eval()
