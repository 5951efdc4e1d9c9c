"""Write a small file of each kind in this release's format, and what the checkpoints predict.

When a format version goes up, run `python -m tests.format_files.make tests/format_files/N`.
Keep the older folders as they are: they stand for what users have stored.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests import netlists
from zoo.cli import main
from zoo.dynapse import write_netlist

TINY = {
    "skin": "skin/accurate --model.encoder.afferents 32 --model.map.neurons 36 "
    "--data.simulator.presses 60",
    "texture": "texture/classifier --model.encoder.slow_afferents 4 "
    "--model.encoder.rapid_afferents 8 --model.network.populations.output.size 8 "
    "--data.simulator.repeats 4",
    "force": "force/adexp --model.readout.neurons 4 --data.simulator.fingers 1 "
    "--data.simulator.duration_s 6 --data.simulator.flexor_units 3 "
    "--data.simulator.extensor_units 2",
}


def arrays(family):
    """What the family's store holds. These are formulas, so any release makes the same."""
    if family == "skin":
        shape = np.exp(-(((np.arange(21) - np.array([[4], [15]])) / 3) ** 2))
        force_n = np.tile(2.0 * (abs(np.arange(24) - 12) < 8), (2, 1))
        return {
            "signals": 0.125 * force_n[..., None] * shape.round(2)[:, None],
            "force_n": force_n,
            "positions_mm": [[-20.0, 40.0], [25.0, 110.0]],
            "rate_hz": 20.0,
        }
    if family == "texture":
        phase = np.arange(150)[:, None] * np.array([0.17, 0.06])[:, None, None] + [0, 3]
        signals = 0.004 + 0.0005 * np.sin(phase).round(2)
        return {"signals": signals, "labels": ["fine", "coarse"], "rate_hz": 380.0}
    return {
        "spike_times_s": np.arange(40) / 32,
        "spike_units": np.arange(40) % 3,
        "unit_ids": np.arange(5),
        "force_pct_mvc": np.arange(30.0),
        "force_rate_hz": 20.0,
    }


def run(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def make(out, work):
    for family, options in TINY.items():
        run(
            "train", "--config", *options.split(), "--trainer.max_epochs", 4, "--out", work / family
        )
        (out / f"{family}.ckpt").write_bytes((work / family / "model.ckpt").read_bytes())
        np.savez(work / "arrays.npz", **arrays(family))
        run("convert", work / "arrays.npz", "--out", out / f"{family}.h5", "--overwrite")
        with (out / f"{family}.csv").open("w") as file, contextlib.redirect_stdout(file):
            run("predict", out / f"{family}.ckpt", out / f"{family}.h5")
    neurons = [
        netlists.neuron(0, (0, 1, 5), [(0, 1, "AMPA")] * 3, [(0, 4)]),
        netlists.neuron(1, (0, 2, 7), [(1, 5, "GABA_B"), (0, 1, "NMDA")]),
    ]
    write_netlist(work, netlists.netlist(neurons, circuit="measured"))
    (out / "netlist.json").write_bytes((work / "netlist.json").read_bytes())


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        make(Path(sys.argv[1]), Path(folder))
