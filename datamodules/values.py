"""A user's values as text or numbers, or an error that names them."""

import unicodedata
from typing import Any

import numpy as np

from _somatozoo.errors import InputError


def texts(values: Any) -> list[str]:
    """Names or numbers as text: 3, 3.0 and '3' are one."""
    found = []
    for value in np.asarray(values, dtype=object).ravel().tolist():
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        if isinstance(value, float | np.floating):
            single = np.float32(value)  # 0.1 stored in single precision is still 0.1
            value = f"{float(str(single)) if single == value else value:.15g}"
        found.append(unicodedata.normalize("NFC", str(value).strip()))
    return found


def numeric(name: str, values: Any) -> np.ndarray:
    """`values` as float64, or an error that names them."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        return np.asarray(values, dtype=float, order="C")
    except (TypeError, ValueError):
        raise InputError(f"'{name}' must be a rectangular array of real numbers") from None


def scalar(name: str, values: Any) -> float:
    distinct = np.unique(numeric(name, values))
    if len(distinct) != 1:
        raise InputError(f"'{name}' must be a single number")
    return float(distinct[0])


def check_finite(name: str, values: np.ndarray, axes: tuple[str, ...]) -> None:
    """Refuse NaN and infinity, and say where the first one is."""
    if not np.isfinite(values).all():
        index = np.argwhere(~np.isfinite(values))[0]
        place = ", ".join(f"{axis} {at}" for axis, at in zip(axes, index, strict=False))
        found = "NaN" if np.isnan(values[tuple(index)]) else "an infinite value"
        raise InputError(f"{name} has {found} at {place} (counted from 0)")
