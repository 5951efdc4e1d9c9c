"""Small made-up sets for the general tasks."""

import numpy as np


def tones(trials=60, samples=40, channels=3, classes=("low", "mid", "high"), seed=0):
    """Each class vibrates at its own frequency, with a random phase in each channel."""
    random, kind = np.random.default_rng(seed), np.arange(trials) % len(classes)
    phase = (0.2 + 0.8 * kind)[:, None, None] * np.arange(samples)[:, None]
    signals = np.sin(phase + random.uniform(0, 6.3, (trials, 1, channels)))
    signals += random.normal(0, 0.05, signals.shape)
    return {"signals": signals, "rate_hz": 100, "labels": np.array(classes)[kind]}


def pushes(trials=60, samples=48):
    """Two forces in N, far from zero, which three channels see mixed."""
    random = np.random.default_rng(0)
    phase = random.uniform(0.05, 0.2, (trials, 1, 2)) * np.arange(samples)[:, None]
    forces = np.sin(phase + random.uniform(0, 6.3, (trials, 1, 2)))
    signals = forces @ [[1, 0.5, 0], [0, 0.5, -1]] + random.normal(0, 0.02, (trials, samples, 3))
    targets = {"targets": [500, -3] + [20, 5] * forces, "target_names": ["normal_n", "shear (N)"]}
    return {"signals": signals, "rate_hz": 50} | targets


def events(trials=60):
    """Each of three classes makes its own two of six channels fire fast, for 0.4 s."""
    random, labels = np.random.default_rng(0), np.arange(trials) % 3
    counts = random.poisson(np.where(np.arange(6) // 2 == labels[:, None], 20, 3))
    trial, channel = (np.repeat(each.ravel(), counts.ravel()) for each in np.indices(counts.shape))
    order = random.permutation(len(trial))
    return {
        "event_times_s": random.uniform(0, 0.4, len(trial)),
        "event_channels": channel[order],
        "event_trials": trial[order],
        "rate_hz": 50,
        "labels": labels,
    }
