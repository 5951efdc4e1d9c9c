"""Spiking networks for touch and motor-unit signals."""

from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError
from zoo.registry import ModelRecord, list_models

__all__ = ["InputError", "ModelRecord", "list_models", "load"]


def load(name: str | Path) -> Any:
    """A model by its zoo name, or from a run folder or a .ckpt file, ready to predict."""
    from zoo import loading  # here, so that `import zoo` does not wait for torch

    return loading.load(name)
