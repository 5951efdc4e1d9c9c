"""Fine-tune the pretrained armband model on a new person's own gestures."""

import numpy as np

import datamodules
import zoo

# A simulated minute of EMG: 60 trials of 1 s, in which each gesture makes other channels loud.
random, gestures = np.random.default_rng(0), np.arange(60) % 3
loudness = random.lognormal(2, 0.7, (3, 8))[gestures] * random.lognormal(0, 0.2, (60, 8))
emg = (loudness[:, None] * random.normal(size=(60, 200, 8))).round()  # [trial, time, channel]
labels = np.array(["open", "pinch", "point"])[gestures]

data = datamodules.from_arrays(signals=emg, labels=labels, rate_hz=200)
# The model knows other gestures, so its readout is made anew. On real EMG, make 400 updates.
short = {"updates": 40, "baseline_s": 0}
model = zoo.train(
    "general/classifier", data, init="general/classifier.myo_readings", overrides=short
)

metrics = model.provenance["metrics"]
print(f"{metrics['accuracy']:.0%} of the test trials, in the classes {model.classes}")
