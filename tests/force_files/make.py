"""Writes this folder's files with other people's writers, from made-up numbers.

openhdemg pins old NumPy and SciPy, so run this in an environment of its own:

    pip install openhdemg==0.1.2 hdf5storage && python tests/force_files/make.py
"""

from pathlib import Path

import hdf5storage
import numpy as np
import openhdemg.library as emg
from scipy.io import savemat

HERE = Path(__file__).parent
SAMPLES = 64
# From 1, as MATLAB counts.
TRAINS = [[1, 20, 40], [5, 25, 45, 64], [9, 33]]
FORCE = np.linspace(0, 31.5, SAMPLES)
CHANNELS = 100.0 * np.arange(6)[:, None] + np.arange(SAMPLES)


def cells(items, shape, dtype=float):
    array = np.empty(len(items), object)
    for index, item in enumerate(items):
        array[index] = np.array(item, dtype).reshape(1, -1) if len(item) else np.zeros((0, 0))
    return array.reshape(shape)


def save_v73(name, variables):
    (HERE / name).unlink(missing_ok=True)
    hdf5storage.savemat(str(HERE / name), variables, format="7.3", store_python_metadata=False)


demuse = {
    "MUPulses": cells(TRAINS, (1, 3), np.int32),
    "fsamp": 2048.0,
    "ref_signal": FORCE[None],
    "SIG": cells([*CHANNELS[:5], []], (2, 3)),
    "discardChannelsVec": np.array([[0.0, 1, 0], [0, 0, 0]]),
    "IPTs": np.random.default_rng(0).random((3, SAMPLES)),
    "IED": 8.0,
}
savemat(HERE / "demuse.mat", demuse, do_compression=True)
save_v73("demuse_v73.mat", demuse)
emg.save_json_emgfile(emg.emg_from_demuse(str(HERE / "demuse.mat")), str(HERE / "openhdemg.json"))

signal = {
    "data": CHANNELS,
    "fsamp": 2048.0,
    "ngrid": 2.0,
    "path": FORCE[None],
    "EMGmask": cells([[0, 1, 0], [0, 0, 0]], (1, 2)),
    "Dischargetimes": cells([[2, 3], [4, 5], [6, 7], []], (2, 2)),
}
edition = {"Dischargetimes": cells([*TRAINS, []], (2, 2))}
save_v73("muedit_edited.mat", {"signal": signal, "edition": edition})
