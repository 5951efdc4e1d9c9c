"""Spiking networks for touch and motor-unit signals."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from _somatozoo.errors import InputError
from _somatozoo.lazy import lazy_attributes
from zoo.registry import ModelRecord, list_models

if TYPE_CHECKING:
    from zoo import nn
    from zoo.api import build, train
    from zoo.export.saving import save_nir, save_onnx
    from zoo.loading import load, load_model
    from zoo.models import SpikingModel
    from zoo.parts import register

__all__ = [
    "InputError",
    "ModelRecord",
    "SpikingModel",
    "build",
    "list_models",
    "load",
    "load_model",
    "load_nir",
    "nn",
    "register",
    "save_nir",
    "save_onnx",
    "train",
]
# So that `import zoo` does not wait for torch.
__getattr__ = lazy_attributes(
    __name__,
    {
        "SpikingModel": "zoo.models",
        "build": "zoo.api",
        "load": "zoo.loading",
        "load_model": "zoo.loading",
        "nn": "zoo.nn",
        "register": "zoo.parts",
        "save_nir": "zoo.export.saving",
        "save_onnx": "zoo.export.saving",
        "train": "zoo.api",
    },
)


def load_nir(
    path: str | Path,
    *,
    dt_ms: float | None = None,
    spiking_input: bool | None = None,
    reset: str | None = None,
) -> Any:
    """Return the network of a NIR file. Our own files state all options.

    Args:
        dt_ms: the step that the file's exporter assumed. Default: snnTorch's, 0.1 ms.
        spiking_input: the input is spike counts. Default: it is any real number.
        reset: "zero" for the file's `v_reset`, or a way to take off the threshold, which NIR
            cannot state: "subtract" as snnTorch does with `reset_delay=False`, "subtract_late" as
            it does by default, or "subtract_always" as `zoo.nn.LIF` does. Default: "zero", with
            a warning if the file has no `v_reset`.
    """
    from zoo.export import require_extra

    require_extra("nir")
    from zoo.export import nir_read

    return nir_read.load_nir(Path(path).expanduser(), dt_ms, spiking_input, reset)
