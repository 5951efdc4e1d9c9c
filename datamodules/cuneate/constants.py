"""The cuneate neuron's constants, from the authors' `used_in_report.mat`."""

import math
from pathlib import Path

from _somatozoo.errors import InputError, concerning
from datamodules.formats import format_of
from datamodules.matlab import read_mat
from datamodules.values import scalar

# The file's units are inferred from the scripts that use it. So each has a factor to ours,
# and a range in ours outside which the inference must be wrong.
_Unit = tuple[str, float, float, float]
_MV: _Unit = ("mV", 1, -200, 200)
_POTENTIAL: _Unit = ("mV", 1, -200, -1)
_SECONDS: _Unit = ("s", 1e3, 1e-3, 2e3)
_SIEMENS: _Unit = ("S", 1e9, 0, 1e5)
_FARADS: _Unit = ("F", 1e12, 0.1, 1e4)
_MOLAR: _Unit = ("mol/L", 1e9, 0, 1e6)

_FIELDS = {
    "Cm": ("capacitance_pf", _FARADS),
    "gL": ("leak_ns", _SIEMENS),
    "EL": ("leak_mv", _POTENTIAL),
    "Vt": ("threshold_mv", _POTENTIAL),
    "deltaT": ("sharpness_mv", _MV),
    "gCa": ("calcium_ns", _SIEMENS),
    "ECa": ("calcium_mv", _MV),
    "gK": ("potassium_ns", _SIEMENS),
    "EK": ("potassium_mv", _POTENTIAL),
    "eqCaa1": ("m_half_mv", _MV),
    "eqCaa2": ("m_slope_mv", _MV),
    "tauEqCaa": ("m_tau_ms", _SECONDS),
    "eqCai1": ("h_half_mv", _MV),
    "eqCai2": ("h_slope_mv", _MV),
    "tauEqCai": ("h_tau_ms", _SECONDS),
    "eqKCa1": ("p_half_nm", _MOLAR),
    "eqKCa2": ("p_slope_nm", _MOLAR),
    "tauEqKCa": ("p_tau_ms", _SECONDS),
    "eqKVm1": ("q_half_mv", _MV),
    "eqKVm2": ("q_slope_mv", _MV),
    "tauEqKVm": ("q_tau_ms", _SECONDS),
    "CCarest": ("calcium_rest_nm", _MOLAR),
    "tauCa": ("calcium_tau_ms", _SECONDS),
    "Vboost": ("boost_mv", _MV),
    "CCaboost": ("boost_nm", _MOLAR),
}
_SHELL = ("BCa", "dcell", "dshell")


def read_constants(path: Path) -> dict[str, float]:
    """By the names, and in the units, of a config's `neuron` section."""
    with concerning(path):
        found = read_mat(path) if format_of(path) == "mat" else {}
        for _ in range(2):
            found = found.get("params") if isinstance(found, dict) else None  # type: ignore[assignment]
        if not isinstance(found, dict):
            raise InputError("this is not a MATLAB file with the struct params.params")
        if missing := [field for field in (*_FIELDS, *_SHELL) if field not in found]:
            raise InputError(f"params.params lacks {', '.join(missing)}")

        constants = {}
        for field, (name, (unit, factor, low, high)) in _FIELDS.items():
            value = scalar(field, found[field])
            if not low <= factor * value <= high:
                raise InputError(f"params.params.{field} is {value:g}, which cannot be in {unit}")
            constants[name] = factor * value
        b_ca, cell, shell = (scalar(field, found[field]) for field in _SHELL)
        if not all(0 < value < math.inf for value in (b_ca, cell, shell)):
            raise InputError(f"{', '.join(_SHELL)} must be positive")
    return constants | {"influx_nm_per_fc": 1e-3 * b_ca / (math.pi * cell**2 * shell)}
