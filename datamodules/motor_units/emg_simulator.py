"""The high-density EMG of the simulated hand, written as a Hyser folder.

An action potential is a wave that spreads both ways along the fibres from its end plate, and
fades with distance. That is enough to exercise a decomposition; it is no volume conductor.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import signal

from _somatozoo.names import FINGERS
from datamodules.motor_units.hyser import GRID_GROUPS, SIMULATED, import_wfdb
from datamodules.motor_units.simulator import FORCE_RATE_HZ, HandSimulator

EMG_RATE_HZ = 2048.0
_PITCH_MM = 10.0
_REACH = 30  # samples on each side of a spike
_MVC_VOLTS = {"flexion": -0.6, "extension": 0.3}  # Hyser's flexion is negative


def _action_potential(side: int, random: np.random.Generator) -> np.ndarray:
    """[time, electrode] in mV."""
    along_mm, across_mm = _PITCH_MM * np.indices((side, side)).reshape(2, -1)
    plate_mm, centre_mm = random.uniform(0, _PITCH_MM * (side - 1), 2)
    depth_mm, speed_mm_per_ms = random.uniform(6, 14), random.uniform(3.5, 5)
    travelled_mm = np.abs(along_mm - plate_mm)
    time_ms = np.arange(-_REACH, _REACH + 1)[:, None] * 1000 / EMG_RATE_HZ
    phase = (time_ms - travelled_mm / speed_mm_per_ms) / (0.15 * depth_mm)
    fading = np.exp(-((travelled_mm / 25) ** 2)) / (1 + ((across_mm - centre_mm) / depth_mm) ** 2)
    return random.uniform(0.15, 0.4) * fading * (2 * phase**2 - 1) * np.exp(-(phase**2))


def simulate_emg(
    hand: HandSimulator, finger: int, trial: int, side: int = 8
) -> tuple[np.ndarray, list[str]]:
    """One task's EMG [time, channel] in mV on four grids of side × side, and the channels' names.

    It holds the spikes of `hand.task(finger, trial)`, noise that grows with force, mains hum,
    and a bad electrode on each grid.
    """
    task = hand.task(finger, trial)
    anatomy = np.random.default_rng([hand.seed, 3, finger])
    random = np.random.default_rng([hand.seed, 4, finger, trial])
    time_s = np.arange(round(hand.duration_s * EMG_RATE_HZ)) / EMG_RATE_HZ
    effort = np.abs(task.force_pct_mvc[(time_s * FORCE_RATE_HZ).astype(int)]) / hand.peak_pct_mvc
    band = signal.butter(2, (20, 400), "bandpass", fs=EMG_RATE_HZ, output="sos")
    grids, names = [], []
    for index, (grid, muscle) in enumerate(GRID_GROUPS.items()):
        noise = signal.sosfilt(band, random.standard_normal((side**2, len(time_s)))).T
        emg = (
            noise * (0.015 + 0.025 * effort[:, None]) + 0.03 * np.sin(100 * np.pi * time_s)[:, None]
        )
        emg = np.pad(emg, ((_REACH, _REACH + 1), (0, 0)))
        for train_s in task.trains_s[muscle][index % 2 :: 2]:
            shape = _action_potential(side, anatomy)
            for sample in np.round(train_s * EMG_RATE_HZ).astype(int):
                emg[sample : sample + len(shape)] += shape
        emg = emg[_REACH : _REACH + len(time_s)]
        emg[:, anatomy.integers(side**2)] = random.standard_normal(len(time_s))
        grids.append(emg.astype(np.float32))
        names += [f"{grid}-{i}-{j}" for i in range(side, 0, -1) for j in range(side, 0, -1)]
    return np.concatenate(grids, 1), names


def write_hyser(folder: str | Path, hand: HandSimulator | None = None, side: int = 8) -> Path:
    """Write a session of the simulated hand in Hyser's layout, and return `folder`."""
    hand, folder = hand or HandSimulator(), Path(folder)
    tasks, mvc = (folder / f"{part}_dataset" / "subject01_session1" for part in ("1dof", "mvc"))
    for finger in range(hand.fingers):
        alone = np.eye(len(FINGERS))[finger]
        for direction, volts in _MVC_VOLTS.items():
            held = volts * np.minimum(np.arange(1000) / 300, 1)[:, None] * alone
            _write(mvc / f"mvc_force_finger{finger + 1}_{direction}", held, FORCE_RATE_HZ, FINGERS)
        for trial in range(hand.trials):
            stem = f"finger{finger + 1}_sample{trial + 1}"
            force = hand.task(finger, trial).force_pct_mvc[:, None] / 100 * alone
            force *= np.where(force > 0, _MVC_VOLTS["flexion"], -_MVC_VOLTS["extension"])
            _write(tasks / f"1dof_force_{stem}", force, FORCE_RATE_HZ, FINGERS)
            emg, names = simulate_emg(hand, finger, trial, side)
            _write(tasks / f"1dof_raw_{stem}", emg, EMG_RATE_HZ, names)
    return folder


def _write(record: Path, values: np.ndarray, rate_hz: float, names: Sequence[str]) -> None:
    record.parent.mkdir(parents=True, exist_ok=True)
    gains = np.round(32000 / np.maximum(np.abs(values).max(0), 0.1).astype(float), 2)
    import_wfdb().wrsamp(
        record.name,
        rate_hz,
        units=["V"] * len(names),
        sig_name=list(names),
        d_signal=np.round(values * gains).astype(np.int16),
        fmt=["16"] * len(names),
        adc_gain=gains.tolist(),
        baseline=[0] * len(names),
        comments=[SIMULATED],
        write_dir=str(record.parent),
    )
