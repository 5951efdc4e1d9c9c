"""Train a classifier on your own arrays, and see whether it beats a conventional model."""

import numpy as np

import datamodules
import zoo

# Simulated slides: a fingertip's 4 taxels vibrate faster on the finer surface.
random, surfaces = np.random.default_rng(0), np.arange(150) % 3
phases = np.outer(0.3 + 0.4 * surfaces, np.arange(60))[..., None] + 6 * random.random((150, 1, 4))
signals = np.sin(phases) + random.normal(0, 0.3, phases.shape)  # [trial, time, channel]
labels = np.array(["coarse", "medium", "fine"])[surfaces]

data = datamodules.from_arrays(signals=signals, labels=labels, rate_hz=100)
# Leave out `overrides` for the full training.
model = zoo.train("general/classifier", data, out="runs/arrays", overrides={"updates": 60})

metrics = model.provenance["metrics"]
print(f"spiking: {metrics['accuracy']:.0%} of the test trials")
print(f"{metrics['baseline']['name']}: {metrics['baseline']['accuracy']:.0%}")
print(model.predict(signals[2], rate_hz=100))
