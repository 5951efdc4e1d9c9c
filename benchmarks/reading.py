"""Time and peak memory of reading and mending a damaged log, at its usual size and ten times it.

    python -m benchmarks.reading [--quick]

The skin's logs have 21 channels at 100 Hz, and the EMG has 64 at 2048 Hz. In each, one row in
a thousand is dropped, torn, out of order or holds a NaN or a stray value.
"""

import argparse
import logging
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from datamodules.motor_units import read_emg
from datamodules.skin.readers import read_presses


def skin_log(path: Path, rows: int, stamped: bool) -> None:
    values = np.random.default_rng(0).normal(0, 0.01, (rows, 21)).round(4)
    values[100::5000, 3], values[1100::5000, 7] = np.nan, 65535
    start = datetime(2025, 3, 14)
    lines = [
        f"{start + timedelta(seconds=k / 100) if stamped else k / 100},{','.join(map(str, row))}"
        for k, row in enumerate(values.tolist())
    ]
    for k in range(200, rows - 1000, 5000):
        lines[k], lines[k + 300] = "", lines[k + 300][:60]
        lines[k + 600 : k + 602] = lines[k + 601], lines[k + 600]
    path.write_text("\n".join(["time_s," + ",".join(f"fbg{k}" for k in range(21)), *lines]))


def emg_file(path: Path, rows: int) -> None:
    emg = np.random.default_rng(0).standard_normal((rows, 64), np.float32)
    emg[500::1000] = np.nan
    with path.open("wb") as file:
        np.savez(file, emg=emg, emg_rate_hz=2048)


def cost(read: Callable[[], object]) -> tuple[float, float]:
    """Return the CPU seconds, and the peak MB of a second reading."""
    start_s = time.process_time()
    read()
    seconds = time.process_time() - start_s
    tracemalloc.start()
    read()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak_bytes / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    shrink = 20 if parser.parse_args().quick else 1
    logging.disable(logging.WARNING)
    kinds = {
        "skin, seconds": (
            13_300,
            lambda p, n: skin_log(p, n, False),
            lambda p: read_presses(p).survey(),
        ),
        "skin, dates": (
            13_300,
            lambda p, n: skin_log(p, n, True),
            lambda p: read_presses(p).survey(),
        ),
        "EMG, .npz": (66_560, emg_file, read_emg),
    }
    print(f"{'file':<15}{'rows':>8}{'MB':>7}{'CPU s':>8}{'peak MB':>9}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log"
        for name, (usual, write, read) in kinds.items():
            costs = []
            for rows in (usual // shrink, 10 * usual // shrink):
                write(path, rows)
                costs.append(cost(lambda read=read: read(path)))
                size_mb = path.stat().st_size / 1e6
                print(f"{name:<15}{rows:>8}{size_mb:>7.1f}{costs[-1][0]:>8.2f}{costs[-1][1]:>9.1f}")
            print(
                f"{'  ratio':<30}{costs[1][0] / costs[0][0]:>8.1f}{costs[1][1] / costs[0][1]:>9.1f}"
            )


if __name__ == "__main__":
    main()
