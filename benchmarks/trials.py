"""Time and peak memory of the whole `train` command, on HDF5 stores of n and 10 n presses.

    python benchmarks/trials.py [--trials 1000] [--quick]

It trains skin/sf_dir with the count rule for one epoch, on one thread. The stores are written to
the temporary folder, and take 28 kB for each simulated press.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

MAKE_STORE = """
import sys, pathlib
from datamodules.skin.simulator import ForearmSimulator
from datamodules.store import write_store
for name in sys.argv[1:]:
    path = pathlib.Path(name)
    write_store(path, "skin", ForearmSimulator(presses=int(path.stem)).simulate().as_arrays())
"""


def cost(*arguments: object) -> tuple[float, float]:
    """CPU seconds and peak resident MB of a Python process.

    A child's peak is at least its parent's, which is why this script imports nothing heavy.
    """
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            stdout=output,
            stderr=output,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
        )
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            output.seek(0)
            sys.exit(output.read())
    unit_bytes = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit_bytes / 1e6


def train(store: Path) -> tuple[float, float]:
    options = "--data.path", store, "--trainer.max_epochs", 1, "--out", store.with_suffix("")
    return cost("-m", "zoo.cli", "train", "--config", "skin/sf_dir", *options, "--overwrite")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=1000, metavar="N")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    few = 15 if arguments.quick else arguments.trials
    with tempfile.TemporaryDirectory() as folder:
        warm_up, *stores = (Path(folder) / f"{trials}.h5" for trials in (15, few, 10 * few))
        cost("-c", MAKE_STORE, *{warm_up, *stores})
        if not arguments.quick:
            train(warm_up)  # the first run may have to compile the kernels
        print("| Presses | Store (MB) | CPU time (s) | Peak memory (MB) |\n|---|---|---|---|")
        costs = [train(store) for store in stores]
        for store, (cpu_s, peak_mb) in zip(stores, costs, strict=True):
            store_mb = store.stat().st_size / 1e6
            print(f"| {store.stem} | {store_mb:.0f} | {cpu_s:.1f} | {peak_mb:.0f} |")
    time_ratio, memory_ratio = (many / some for some, many in zip(*costs, strict=True))
    print(f"| ratio | 10 | {time_ratio:.2f} | {memory_ratio:.3f} |")


if __name__ == "__main__":
    main()
