"""`zoo.save_nir` and `zoo.save_onnx`."""

import copy
import logging
from pathlib import Path
from typing import Any

from torch import nn

from _somatozoo.errors import InputError
from _somatozoo.extras import require_extra
from zoo.export.blueprint import Blueprint
from zoo.models import SpikingModel

log = logging.getLogger(__name__)


def save_nir(model: nn.Module, path: str | Path, *, approximate: bool = False) -> None:
    """Write a model's network, or a `zoo.nn.Sequential`, as NIR that other simulators read.

    One step of the network is 0.1 ms in the file.

    Args:
        approximate: accept the loss of what that form cannot hold, such as delays or adaptation.
    """
    require_extra("nir")
    from zoo.export.nir_portable import nearest, of_model, write_portable

    own = _on_cpu(model)
    if isinstance(own, SpikingModel):
        plan, lost = nearest(*of_model(own))
    else:
        plan, lost = nearest(plan := Blueprint.of_layers(own), set(plan.weights))
    if lost and not approximate:
        raise InputError(
            f"portable NIR cannot hold {', or '.join(lost)}. With approximate=True, the nearest "
            "graph is written; ONNX holds all of it"
        )
    write_portable(plan, Path(path).expanduser(), {})
    if lost:
        log.warning("the file lacks %s", ", and ".join(lost))


def save_onnx(model: nn.Module, path: str | Path, *, rate_hz: float | None = None) -> None:
    """Write a whole model, or a `zoo.nn.Sequential`, as ONNX that runs on chunks of any length.

    Args:
        rate_hz: of a model's input. The default is its training data's.
    """
    require_extra("onnx")
    from zoo.export.onnx_file import write_onnx
    from zoo.export.onnx_layers import write_layers

    own, path = _on_cpu(model), Path(path).expanduser()
    if not isinstance(own, SpikingModel):
        if rate_hz is not None:
            raise InputError("layers take one row for each step, so they have no rate_hz")
        return write_layers(own, path)
    write_onnx(own, rate_hz, path, {})


def _on_cpu(model: Any) -> nn.Module:
    """Return a copy for inference, so that the user's model stays as it is."""
    if isinstance(model, SpikingModel):
        parts = copy.deepcopy((model.encoder, model.network, model.readout))
        own = SpikingModel(*parts, model.inputs)
        own.family, own.task, own.provenance = model.family, model.task, model.provenance
        return own.cpu().float().eval()
    layers = getattr(model, "layers", model)  # of an imported network
    if not isinstance(layers, nn.Sequential) and not hasattr(layers, "state_rows"):
        raise InputError(f"this takes a model or a zoo.nn.Sequential, not {type(model).__name__}")
    return copy.deepcopy(layers).cpu().float().eval()
