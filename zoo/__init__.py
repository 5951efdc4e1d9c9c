"""Spiking networks for touch and motor-unit signals."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from _somatozoo.errors import InputError
from _somatozoo.lazy import lazy_attributes
from zoo.registry import ModelRecord, list_models

if TYPE_CHECKING:
    from zoo import nn
    from zoo.api import build, train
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
        "train": "zoo.api",
    },
)


def load_nir(
    path: str | Path, *, dt_ms: float | None = None, spiking_input: bool | None = None
) -> Any:
    """Return the network of a NIR file. Our own files state both options.

    Args:
        dt_ms: the step that the file's exporter assumed. Default: snnTorch's, 0.1 ms.
        spiking_input: the input is spike counts. Default: it is any real number.
    """
    from zoo.export import require_extra

    require_extra("nir")
    from zoo.export import nir_read

    return nir_read.load_nir(Path(path).expanduser(), dt_ms, spiking_input)
