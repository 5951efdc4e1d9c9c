"""Deploy a force decoder on an emulated DYNAP-SE with mismatch, and run it there."""

import subprocess
import sys

import numpy as np

import zoo

MODEL = "force/adexp.openhdemg"  # its real recording is downloaded

# For a real board, give --chip board. For the best result, leave out the two short settings.
deploy = ["deploy", MODEL, "--out", "runs/chip", "--chip-seed", "1"]
deploy += ["--deploy.retraining.updates", "20", "--deploy.tuning.updates", "5"]
subprocess.run([sys.executable, "-m", "zoo.cli", *deploy], check=True)  # somatozoo deploy ...

on_chip = zoo.load("runs/chip")  # its network now runs on that chip
counts = np.random.default_rng(0).poisson(0.009, (3000, 5))  # 3 s of 5 motor units at 9 Hz
for where, model in ("software", zoo.load(MODEL)), ("the chip", on_chip):
    force = np.mean([row.force_pct_mvc for row in model.predict(counts, rate_hz=1000)])
    print(f"{where}: {force:.1f} %MVC")
