"""Made `stored` and `expected.json`, with the release 819b577 first on the module path.

Both stand for what users have, so they are not made again.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import zoo
from tests.released import program
from tests.released.program import STORED, command
from zoo.dynapse import stages

_PRESSES = "--data.simulator.presses 20"
RUNS = {
    "skin": f"skin/sc_bio_efficient --model.map.neurons 36 {_PRESSES}",
    "cuneate": f"cuneate/calcium --model.fields.grid [3,4] {_PRESSES}",
    "texture": "texture/classifier --model.encoder.slow_afferents 4 "
    "--model.encoder.rapid_afferents 8 --model.network.populations.output.size 8 "
    "--data.simulator.repeats 4 --data.simulator.slide_s 0.25 --trainer.check_val_every_n_epoch 1",
    "force": "force/adexp --model.readout.neurons 4 --data.simulator.fingers 1 "
    "--data.simulator.duration_s 6 --data.simulator.flexor_units 3 "
    "--data.simulator.extensor_units 2 --data.batch_size 2",
}
TUNING = "--deploy.retraining.updates 2 --deploy.retraining.batch_size 2 "
TUNING += "--deploy.tuning.updates 4 --deploy.tuning.batch_size 2 --chip-seed 1"


def training(family):
    return "train", "--config", *RUNS[family].split(), "--trainer.max_epochs", 4


def weights(folder):
    """The sum of each tensor's magnitudes, after the last epoch."""
    tensors = zoo.load(folder / "last.ckpt").state_dict()
    return {
        key: float(each.double().nan_to_num(posinf=0).abs().sum()) for key, each in tensors.items()
    }


def stop_in_epoch_2(keeper, trainer, *_):
    if trainer.current_epoch == 2:
        raise SystemExit


def make_stored():
    """Returns what the unbroken runs and deployment end with."""
    ends = {}
    for family in RUNS:
        command(*training(family), "--out", family)
        ends[family] = weights(Path(family))
        stopping = mock.patch("zoo.training.callbacks.Keeper.on_train_batch_end", stop_in_epoch_2)
        with stopping, contextlib.suppress(SystemExit):
            command(*training(family), "--out", STORED / f"{family}-run")
    for family in ("skin", "force"):
        command("deploy", family, *TUNING.split(), "--out", STORED / f"{family}-deployment")
    update, calls = stages.update, iter(range(100))

    def stopping_update(*given):
        if next(calls) == 4:
            raise SystemExit
        update(*given)

    with mock.patch.object(stages, "update", stopping_update), contextlib.suppress(SystemExit):
        command("deploy", "force", *TUNING.split(), "--out", STORED / "unfinished-deployment")
    shutil.copy("force/model.ckpt", STORED / "force.ckpt")
    np.savez("emg.npz", emg=program.emg(), emg_rate_hz=2048)
    command("decompose", "emg.npz", "--out", "units.csv", "--save-filters", STORED / "filters.npz")
    shutil.copytree(zoo.registry.CONFIGS, STORED / "configs")
    for file in (*STORED.glob("*/report.html"), *STORED.glob("*/train.log")):
        file.unlink()  # nothing reads them
    return ends


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        expected = {"unbroken runs": make_stored()}
        expected |= {part.__name__: part() for part in program.PARTS}
    (STORED.parent / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
