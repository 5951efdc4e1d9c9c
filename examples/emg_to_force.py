"""From raw high-density EMG to force, causally, in chunks as an amplifier delivers them."""

import numpy as np

import datamodules
import zoo

# A real contraction, which is downloaded. Its first half trains, and the second tests.
# For your own, use datamodules.from_arrays(emg=, emg_rate_hz=, force_pct_mvc=, force_rate_hz=).
data = datamodules.load("openhdemg-sample", family="emg", test_from_s=16.1)
model = zoo.train("force/live", data, overrides={"updates": 150})  # the config makes more

metrics = model.provenance["metrics"]
print(f"{len(model.unit_ids)} motor units: {metrics['rmse_pct_mvc']:.2f} %MVC")
print(f"{metrics['baseline']['name']}: {metrics['baseline']['rmse_pct_mvc']:.2f} %MVC")

emg = data[0]["emg"]  # [time, 64 channels]
stream = model.stream(rate_hz=2048)
for chunk in np.split(emg, range(128, len(emg), 128)):
    for row in stream.push(chunk):  # one every 50 ms
        if row.time_s % 4 == 0:
            print(f"{row.time_s:4.0f} s: {row.force_pct_mvc:5.1f} %MVC")
