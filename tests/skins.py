"""Small made-up skins, unlike the simulator's, and a config that learns them in seconds."""

import numpy as np

QUICK = ["--model.map.neurons", 100, "--trainer.max_epochs", 2, "--model.snapshot_ms", 700]


def responses(positions_mm, channels=9, size_mm=40.0):
    """Round centre-surround fields on a grid."""
    side = np.linspace(0.1, 0.9, round(channels**0.5)) * size_mm
    sensors_mm = np.stack(np.meshgrid(side, side), -1).reshape(-1, 2)
    distance = np.linalg.norm(positions_mm[:, None] - sensors_mm, axis=2) / size_mm
    return np.exp(-((distance / 0.3) ** 2)) - 0.3 * np.exp(-((distance / 0.6) ** 2))


def snapshots(trials=200, channels=9, size_mm=40.0, gain=1.0, offset=0.0):
    generator = np.random.default_rng(0)
    positions_mm = generator.uniform(0, size_mm, (trials, 2))
    signals = responses(positions_mm, channels, size_mm)
    signals += generator.normal(0, 0.005, signals.shape)
    return {"signals": gain * signals + offset, "positions_mm": positions_mm}


def recordings(trials=12, samples=50, rate_hz=50.0):
    """Pressed from 30 % to 80 % of each trial."""
    generator = np.random.default_rng(0)
    positions_mm = generator.uniform(0, 40, (trials, 2))
    time = np.arange(samples) / samples
    force_n = np.tile(2.0 * ((time >= 0.3) & (time < 0.8)), (trials, 1))
    signals = force_n[..., None] * responses(positions_mm)[:, None]
    signals += generator.normal(0, 0.002, signals.shape)
    return {
        "signals": signals,
        "positions_mm": positions_mm,
        "force_n": force_n,
        "rate_hz": rate_hz,
    }
