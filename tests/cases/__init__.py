"""Made-up files as labs record them, each of which was once refused or misread.

`skin/clean.csv` is two simulated presses, and the other recordings there hold its samples.
`emg/clean.npz` is 4 s of simulated EMG on 8 channels, with the units of `emg/true_units.csv`.
"""

from pathlib import Path

SKIN, EMG = (Path(__file__).parent / name for name in ("skin", "emg"))


def warnings(outcome):
    return [line for line in outcome.err.splitlines() if line.startswith("warning:")]
