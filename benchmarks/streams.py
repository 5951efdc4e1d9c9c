"""Live use on one thread: the time of a push, and memory over an hour of simulated signal."""

import argparse
import gc
import time
import tracemalloc
from pathlib import Path

import numpy as np
import torch

import zoo
from zoo.export.onnx_file import build, open_session
from zoo.wiring import data_for_model

SKINS = ("skin/sf_dir.forearm_sim", "skin/combined.forearm_sim")
OTHERS = (
    "force/adexp.hand_sim",
    "texture/classifier.gratings_sim",
    "texture/afferent.oddo2016",
    "cuneate/calcium.forearm_sim",
)


def recording(model: object, trials: int) -> tuple[np.ndarray, float]:
    """Simulated trials end to end, [time, channel], and their rate."""
    data = data_for_model(model, {})
    if model.family == "force":
        spikes = model.contraction(next(iter(data.test_dataloader()))).spikes
        return spikes.counts(1000, spikes.bins(1000)), 1000
    parts = [data[k]["signals"][: data[k]["length"]] for k in range(trials)]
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
    """On Linux; it includes what tracemalloc cannot see, such as tensors."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if "VmRSS" in line), np.nan)


def memory(name: str, seconds: int) -> None:
    model = zoo.load(name)
    signals, rate_hz = recording(model, 10)
    stream, second, marks = model.stream(rate_hz), np.arange(round(rate_hz)), []
    tracemalloc.start()
    for elapsed_s in range(1, seconds + 1):
        stream.push(signals[(second + elapsed_s * len(second)) % len(signals)])
        if elapsed_s in (seconds // 12, seconds):
            gc.collect()
            marks.append((tracemalloc.get_traced_memory()[0] / 2**20, resident_mb()))
    tracemalloc.stop()
    python_mb, process_mb = np.subtract(marks[1], marks[0])
    span = f"from second {seconds // 12} to {seconds}"
    print(f"{name}: {span}, Python {python_mb:+.2f} MB, process {process_mb:+.2f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["latency", "memory"])
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for skin in SKINS if arguments.only != "memory" else ():
        latency(skin, trials=1 if arguments.quick else 30)
    for each in (SKINS[0], *OTHERS) if arguments.only != "latency" else ():
        memory(each, seconds=12 if arguments.quick else 3600)
