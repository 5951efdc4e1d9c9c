"""ONNX and NIR. Each module imports its format's library, which is an extra."""

import importlib.util

from _somatozoo.errors import InputError

_EXTRAS = {"onnx": ("onnx", "onnxruntime"), "nir": ("nir",)}


def require_extra(extra: str) -> None:
    for package in _EXTRAS[extra]:
        if importlib.util.find_spec(package) is None:
            raise InputError(f"this needs the package {package}: pip install 'somatozoo[{extra}]'")
