"""Spiking networks for touch and motor-unit signals."""

from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError
from zoo.registry import ModelRecord, list_models

__all__ = ["InputError", "ModelRecord", "list_models", "load", "load_nir"]


def load(name: str | Path) -> Any:
    """A model by its zoo name, or from a run folder or a .ckpt file, ready to predict."""
    from zoo import loading  # here, so that `import zoo` does not wait for torch

    return loading.load(name)


def load_nir(
    path: str | Path, *, dt_ms: float | None = None, spiking_input: bool | None = None
) -> Any:
    """The network of a NIR file. Our own files state both options.

    Args:
        dt_ms: the step that the file's exporter assumed. Default: snnTorch's, 0.1 ms.
        spiking_input: the input is spike counts. Default: it is any real number.
    """
    from zoo.export import require_extra

    require_extra("nir")
    from zoo.export import nir_read

    return nir_read.load_nir(Path(path).expanduser(), dt_ms, spiking_input)
