"""Export a model as C, build it with this computer's compiler, and run it on a simulated press."""

import subprocess
import sys

import numpy as np

import datamodules
import zoo

MODEL = "skin/sf_dir.forearm_sim"
export = ["export", MODEL, "--to", "c", "--out", "skin_c"]
subprocess.run([sys.executable, "-m", "zoo.cli", *export], check=True)  # somatozoo export ...

# For a microcontroller, add model.c to your firmware instead, and call model_push for each sample.
subprocess.run(["cc", "-O2", "skin_c/main.c", "skin_c/model.c", "-lm", "-o", "skin"], check=True)

signals = datamodules.load("forearm_sim", simulator={"presses": 10, "seed": 1})[0]["signals"]
lines = "\n".join(",".join(map(str, sample)) for sample in np.asarray(signals))
in_c = subprocess.run(["./skin"], input=lines, capture_output=True, text=True, check=True).stdout
in_pytorch = zoo.load_model(MODEL).predict(signals, rate_hz=100, noise=False)
print(in_c, in_pytorch, sep="")
