"""The two networks of Ortone et al. 2026, built from the authors' weight files.

The files are CC BY-NC-SA 4.0, so they are downloaded by the user and never shipped.
"""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.files import data_home
from zoo.checkpoint import Checkpoint, stamp
from zoo.presets.skin import SkinSettings
from zoo.readouts import SomatotopicMap
from zoo.registry import shipped_profile

DATA_SET = "ortone2026"

# The authors' folder, and our name and size for each of their layers.
NETWORKS = {
    "skin/sf_dir.ortone2026": ("SF-DIR", {"afferents": 42, "output": 1024}),
    "skin/sc_bio_efficient.ortone2026": (
        "SC-BIO-EE",
        {"afferents": 42, "interneurons": 6, "output": 1024},
    ),
}

_CHANNELS = 21
_SCALES_NM = (0.384, 0.146)  # the 99 % quantiles of the positive and the negative parts
_BUMP_SIGMA_MM = 6.2
# The authors' presses rest within this of zero. That is left alone, so they run as published.
_AT_REST_NM = 0.0008


def published_checkpoint(name: str) -> Checkpoint:
    root = data_home() / DATA_SET
    folder_name, sizes = NETWORKS[name]
    folder, layers = root / folder_name / "weights_currs", list(sizes)
    pairs = [(j, k) for j in range(len(layers)) for k in range(j + 1, len(layers))]
    signs = {
        "afferents": "excitatory" if "interneurons" in sizes else "free",
        "interneurons": "inhibitory",
    }
    graph = {
        "populations": {
            layer: {"size": size, "noise": {}, "bias_pa": 0 if layer == "afferents" else 15}
            for layer, size in sizes.items()
        },
        "projections": [
            {"source": layers[j], "target": layers[k], "sign": signs[layers[j]]} for j, k in pairs
        ],
    }
    plain: dict[str, Any] = {
        "settings": {"network": graph},
        "sizes": {"channels": _CHANNELS, "map_neurons": sizes["output"]},
        "seed": 0,
    }
    model = SkinSettings.parse(plain["settings"]).assemble(plain["sizes"])

    values = {"encoder.scale": np.repeat(_SCALES_NM, _CHANNELS), "encoder.largest": np.array(1.0)}
    for k, (layer, size) in enumerate(sizes.items()):
        values[f"network.offsets_pa.{layer}"] = _read(folder / f"currL{k + 1}.txt", (size,))
    for j, k in pairs:
        shape = (sizes[layers[j]], 1 + sizes[layers[k]])
        rows = _read(folder / f"weights{j + 1}{k + 1}.txt", shape)  # each begins with its index
        values[f"network.weights_pa.{layers[j]}->{layers[k]}"] = rows[rows[:, 0].argsort(), 1:]
    model.load_state_dict(model.state_dict() | {key: torch.tensor(v) for key, v in values.items()})
    order = _read(root / "order_N.txt", (sizes["output"],)).astype(int)
    assert isinstance(model.readout, SomatotopicMap)
    model.readout.place(grid_mm()[order], _BUMP_SIGMA_MM)
    provenance = {
        "data": {"name": DATA_SET, "simulated": False, "fingerprint": ""},
        # The authors' training presses are not public, and the simulator is of the same skin.
        "signals": _profile(),
    }
    return stamp({"state_dict": model.state_dict()}, "skin", plain, provenance)


def _profile() -> dict[str, Any] | None:
    profile = shipped_profile(data="forearm_sim")
    return profile and profile | {"rest": profile["rest"] | {"tolerance": _AT_REST_NM}}


def grid_mm() -> np.ndarray:
    """The authors' 32 × 32 grid in (θ, z), on the unrolled cone r = 54.10 mm − 0.0901·z."""
    theta_rad, z_mm = np.meshgrid(np.linspace(0.15, 3.0, 32), np.linspace(2, 145, 32))
    half_angle_rad = np.arctan(0.0901)
    apex_mm = 54.10 / np.sin(half_angle_rad)
    from_apex_mm = apex_mm - z_mm / np.cos(half_angle_rad)
    angle_rad = (np.pi / 2 - theta_rad) * np.sin(half_angle_rad)
    x_mm, y_mm = from_apex_mm * np.sin(angle_rad), apex_mm - from_apex_mm * np.cos(angle_rad)
    return np.stack([x_mm.ravel(), y_mm.ravel()], 1)


def _read(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    with concerning(path):
        if not path.is_file():
            raise InputError(f"no such file; run `somatozoo download {DATA_SET}` first")
        with parsing("weight file"):
            return np.loadtxt(path).reshape(shape)
