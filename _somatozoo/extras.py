"""The optional extras of pyproject.toml, and the packages that each brings."""

import importlib.util

from _somatozoo.errors import InputError

_EXTRAS = {
    "hyser": ("wfdb",),
    "onnx": ("onnx", "onnxruntime"),
    "nir": ("nir",),
    "nerve": ("pyfibers", "neuron", "skfem", "shapely"),
    "eeg": ("mne",),
    "edf": ("edfio",),
    "intan": ("neo",),
    "xdf": ("pyxdf",),
    "tdms": ("nptdms",),
    "parquet": ("pyarrow",),
}


def require_extra(extra: str) -> None:
    for package in _EXTRAS[extra]:
        if importlib.util.find_spec(package) is None:
            raise InputError(f"this needs the package {package}: pip install 'somatozoo[{extra}]'")
