"""The checkpoint format: a Lightning .ckpt that holds only tensors and plain values.

It is loaded with `weights_only=True`, and names a family, never a class. `upgrade` brings an older
one up to date. Stored settings are parsed with today's defaults before they are compared, so a new
key never stops a `--resume`.
"""

import io
import pickle
import zipfile
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import torch

from _somatozoo import limits
from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.files import check_format_version, replacing
from zoo.models import SpikingModel
from zoo.presets import preset
from zoo.registry import shipped_profile

CHECKPOINT_FORMAT = 2
Checkpoint = dict[str, Any]
Model = TypeVar("Model", bound=SpikingModel)


def stamp(
    checkpoint: Checkpoint, family: str, plain: Mapping[str, Any], provenance: Mapping[str, Any]
) -> Checkpoint:
    """Add what makes a checkpoint ours. `plain` are the model's settings, sizes and seed."""
    checkpoint["hyper_parameters"] = dict(plain)
    checkpoint["somatozoo"] = {
        "format_version": CHECKPOINT_FORMAT,
        "family": family,
        "provenance": dict(provenance),
        "epoch_errors": [],
    }
    return checkpoint


def upgrade(checkpoint: Checkpoint) -> Checkpoint:
    """Bring a checkpoint of any earlier format to this one, in place.

    Settings that it does not know take their defaults when they are parsed.
    """
    if checkpoint["somatozoo"]["format_version"] == 1:
        sizes = checkpoint["hyper_parameters"]["sizes"]
        if "remove_offset" in sizes:
            sizes["removes_offset"] = sizes.pop("remove_offset")
        for optimiser in checkpoint.get("optimizer_states", ()):
            for group in optimiser.get("param_groups", ()):
                group["scheduled_lr"] = group["lr"]  # every rate was the schedule's
        checkpoint["somatozoo"]["format_version"] = 2
    provenance = checkpoint["somatozoo"]["provenance"]
    if "signals" not in provenance and (
        fingerprint := provenance.get("data", {}).get("fingerprint")
    ):
        profile, sizes = shipped_profile(fingerprint), checkpoint["hyper_parameters"]["sizes"]
        if profile and profile["removes_offset"] == bool(sizes.get("removes_offset")):
            provenance["signals"] = profile
    return checkpoint


def write_checkpoint(checkpoint: Mapping[str, Any], path: Path) -> None:
    # Through memory, so that a full disk raises OSError and the temporary name is not stored.
    content = io.BytesIO()
    torch.save(checkpoint, content)
    with replacing(path) as temporary:
        temporary.write_bytes(content.getbuffer())


def save_model(model: Any, path: Path) -> None:
    """Save a task without its optimiser's state: all that is needed to predict and export."""
    checkpoint = {
        "pytorch-lightning_version": version("lightning"),
        "state_dict": {name: values.cpu() for name, values in model.state_dict().items()},
    }
    model.on_save_checkpoint(checkpoint)
    write_checkpoint(checkpoint, path)


def read_checkpoint(path: Path) -> Checkpoint:
    """Return a checkpoint in the newest format. Nothing in the file is run or imported."""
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
        found = checkpoint["somatozoo"]["format_version"]
        check_format_version(found, CHECKPOINT_FORMAT, "checkpoint")
        return upgrade(checkpoint)


def model_from(checkpoint: Checkpoint) -> SpikingModel:
    """Return a checkpoint's model alone, without what only its task needs."""
    ours, plain = checkpoint["somatozoo"], checkpoint["hyper_parameters"]
    settings = preset(ours["family"]).parse(plain["settings"], "model")
    model = settings.assemble(plain["sizes"], plain["seed"])
    model.family, model.provenance = ours["family"], ours["provenance"]
    model.load_state_dict({name: checkpoint["state_dict"][name] for name in model.state_dict()})
    return model.eval()


def open_checkpoint(path: Path, build: Callable[[Checkpoint], Model]) -> Model:
    """Return what `build` makes of the file, which is named in any error."""
    checkpoint = read_checkpoint(path)
    with concerning(path), parsing("checkpoint"):
        return build(checkpoint)
