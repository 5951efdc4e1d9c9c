"""Follow a touch from your own loop, one sample at a time."""

import datamodules
import zoo

press = datamodules.load("forearm_sim", simulator={"presses": 10, "seed": 1})[0]


def sensor():
    """Stands in for your driver: 21 wavelength shifts in nm, every 10 ms."""
    yield from press["signals"]


stream = zoo.load_model("skin/sf_dir.forearm_sim").stream(rate_hz=100)
for number, sample in enumerate(sensor()):
    for contact in stream.push(sample):  # each touch, where it is now
        if number % 20 == 0:
            print(f"{number / 100:.1f} s: ({contact.x_mm:.1f}, {contact.y_mm:.1f}) mm")

print("the simulated press was at", press["positions_mm"][0], "mm")
