"""Live use on one thread: the time of a push, and memory over an hour of signal."""

import argparse
import gc
import time
from pathlib import Path

import numpy as np
import torch

import datamodules
import zoo
from datamodules.motor_units import HandSimulator
from datamodules.motor_units.emg_simulator import simulate_emg
from zoo.export.onnx_file import build, open_session
from zoo.wiring import data_for_model

SKINS = ("skin/sf_dir.forearm_sim", "skin/combined.forearm_sim")
LIVE = "force/live"
OTHERS = (
    "skin/accurate.eflesh",
    LIVE,
    "force/adexp.hand_sim",
    "texture/classifier.gratings_sim",
    "texture/afferent.oddo2016",
    "cuneate/calcium.forearm_sim",
)


def recording(model: object, trials: int) -> tuple[np.ndarray, float]:
    """Trials end to end, [time, channel], and their rate."""
    data = data_for_model(model, {})
    if model.family == "force":
        spikes = model.contraction(next(iter(data.test_dataloader()))).spikes
        return spikes.counts(1000, spikes.bins(1000)), 1000
    parts = [data[k]["signals"][: data[k]["length"]] for k in range(trials)]
    if model.inputs.trained_on_snapshots:  # each is held for a second
        return np.concatenate(parts).repeat(100, 0), 100
    return np.concatenate(parts), float(data[0]["rate_hz"])


def latency(name: str, trials: int) -> None:
    model = zoo.load(name)
    signals, rate_hz = recording(model, trials)
    stream = model.stream(rate_hz)
    session = open_session(build(model, rate_hz, {}))
    state = np.zeros((1, session.get_inputs()[1].shape[1]))

    def push_to_onnx(sample: np.ndarray) -> None:
        state[:] = session.run(None, {"signals": sample[None, None], "state": state})[2]

    for label, push in (("stream.push", stream.push), ("ONNX Runtime", push_to_onnx)):
        push(signals[0])  # loads the kernels
        times_ms = np.empty((len(signals), 2))
        for row, sample in enumerate(signals):
            wall, cpu = time.perf_counter(), time.thread_time()
            push(sample)
            times_ms[row] = 1000 * (time.perf_counter() - wall), 1000 * (time.thread_time() - cpu)
        (wall_50, cpu_50), (wall_99, cpu_99) = np.percentile(times_ms, [50, 99], axis=0)
        print(
            f"{name}, {label}, {len(signals)} samples of {1000 / rate_hz:g} ms: median and 99th "
            f"percentile {wall_50:.2f} and {wall_99:.2f} ms (CPU {cpu_50:.2f} and {cpu_99:.2f})"
        )


def resident_mb() -> float:
    """On Linux."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if "VmRSS" in line), np.nan)


def live_force(quick: bool) -> tuple[object, np.ndarray, float]:
    """A force/live model of the simulated hand's first finger, on 64 of its channels."""
    emg = simulate_emg(HandSimulator(), 0, 0)[0][: 2048 * (6 if quick else 25), 128:192]
    force = HandSimulator().task(0, 0).force_pct_mvc[: 100 * len(emg) // 2048]
    arrays = {"emg": emg, "emg_rate_hz": 2048, "force": force, "force_rate_hz": 100}
    overrides = {"updates": 20, "baseline_s": 0, "trainer.enable_progress_bar": False}
    return zoo.train(LIVE, datamodules.from_arrays(**arrays), overrides=overrides), emg, 2048


def hour(name: str, seconds: int) -> None:
    """Push a second at a time, but time pushes of 10 ms (16 for EMG) near the start and the end."""
    if name == LIVE:
        model, signals, rate_hz = live_force(quick=seconds < 3600)
    else:
        signals, rate_hz = recording(model := zoo.load(name), 10)
    stream, second = model.stream(rate_hz), np.arange(round(rate_hz))
    size = max(round(rate_hz * (0.016 if name == LIVE else 0.01)), 1)
    timed, marks, times_ms = max(seconds // 360, 1), [], ([], [])
    for elapsed_s in range(1, seconds + 1):
        samples = signals[(second + elapsed_s * len(second)) % len(signals)]
        is_late = elapsed_s > seconds - timed
        if not (is_late or 0 <= seconds // 12 - elapsed_s < timed):
            stream.push(samples)
            continue
        for start in range(0, len(samples), size):
            began = time.thread_time()
            stream.push(samples[start : start + size])
            times_ms[is_late].append(1000 * (time.thread_time() - began))
        if elapsed_s in (seconds // 12, seconds):
            gc.collect()
            marks.append(resident_mb())
    early, late = ("{:.2f} and {:.2f}".format(*np.percentile(x, [50, 99])) for x in times_ms)
    print(
        f"{name}: from second {seconds // 12} to {seconds} the process grows by "
        f"{marks[1] - marks[0]:.2f} MB. CPU time of a push of {1000 * size / rate_hz:.0f} ms, "
        f"median and 99th percentile: {early} ms at first, {late} at the end",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["latency", "memory"])
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    parser.add_argument("--models", nargs="+", default=(SKINS[0], *OTHERS), help="for the hour")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for skin in SKINS if arguments.only != "memory" else ():
        latency(skin, trials=1 if arguments.quick else 30)
    for each in arguments.models if arguments.only != "latency" else ():
        hour(each, seconds=12 if arguments.quick else 3600)
