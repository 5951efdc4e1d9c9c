"""For each family, the options that make a run on its simulator take about a second."""

import json

import h5py
import numpy as np
import torch

import zoo
from tests import skins

_PRESSES = {"presses": 32, "duration_s": 0.8, "onset_s": [0.1, 0.2], "ramp_s": [0.02, 0.05]}
_PRESSES |= {"hold_s": [0.3, 0.5]}
_HAND = {"fingers": 1, "trials": 3, "duration_s": 4, "flexor_units": 6, "extensor_units": 4}
_GRATINGS = {"periods_mm": [0.5, 1.5, 3], "repeats": 11, "slide_s": 0.25}

TINY = {
    "skin": {"data.simulator": _PRESSES, "model.map.neurons": 100, "model.learning.press_ms": 300},
    "cuneate": {"data.simulator": _PRESSES | {"presses": 12}, "model.fields.grid": [4, 8]},
    "texture": {"data.simulator": _GRATINGS, "trainer.check_val_every_n_epoch": 1},
    "force": {
        "data.simulator": _HAND,
        "data.batch_size": 2,
        "model.learning.window_s": 1,
        "data.test_from_s": 3,  # so that all trials train, and their order matters
    },
}
TINY["general"] = TINY["texture"]


def options(overrides):
    return [word for key, value in overrides.items() for word in (f"--{key}", json.dumps(value))]


def train(config, epochs, **overrides):
    """The command, without its --out."""
    tiny = TINY[config.split("/")[0]] | {"trainer.max_epochs": epochs} | overrides
    return ["train", "--config", config, *options(tiny)]


def uneven_files(folder):
    """Each has 13 training trials: a batch of 6 leaves one for the last step, and so a process
    without any. Five validation trials do not divide evenly either."""
    split = np.repeat([0, 1, 2], [13, 5, 2])
    presses = skins.recordings(20) | {"split": split}
    for trial in range(20):  # presses of unequal lengths
        presses["force_n"][trial, 40 - trial :] = presses["signals"][trial, 40 - trial :] = 0
    with h5py.File(folder / "presses.h5", "w") as file:
        file.update(presses)
    np.savez(folder / "snapshots.npz", **skins.snapshots(20), split=split)
    labels, time = np.arange(20) % 2, np.arange(160)[:, None]
    tones = np.sin((0.3 + labels[:, None, None]) * time + np.arange(60).reshape(20, 1, 3))
    lengths = 160 - 3 * np.arange(20)
    np.savez(
        folder / "tones.npz",
        signals=tones,
        rate_hz=100,
        labels=labels,
        targets=tones[..., :1] ** 2,
        lengths=lengths,
        split=split,
    )
    return folder


def assert_same_run(folder, expected):
    """To the last bit, and with no file too many or too few."""
    assert {f.name for f in folder.iterdir()} == {f.name for f in expected.iterdir()}
    for name in ("model.ckpt", "last.ckpt"):
        weights = (zoo.load(run / name).state_dict() for run in (folder, expected))
        torch.testing.assert_close(*weights, rtol=0, atol=0)
    for name in ("metrics.json", "history.csv", "config.yaml"):
        assert (folder / name).read_text() == (expected / name).read_text()
