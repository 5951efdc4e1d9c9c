"""The statistics of a datamodule's training signals, which a model keeps."""

from typing import Any

import numpy as np

from zoo.models.profile import fit_profile

_MOST_SURVEYED_TRIALS, _MOST_SURVEYED_VALUES = 1000, 5_000_000


def some_trials(trials: np.ndarray, data: Any) -> np.ndarray:
    """Return as many of a datamodule's trials as its statistics need, evenly spread."""
    few = trials[:: len(trials) // 8 + 1].tolist()
    values = np.mean([np.size(data[trial].get("signals", 0)) for trial in few] or 1)
    most = int(np.clip(_MOST_SURVEYED_VALUES // values, 20, _MOST_SURVEYED_TRIALS))
    return trials[np.unique(np.linspace(0, len(trials) - 1, min(most, len(trials))).astype(int))]


def signals_profile(data: Any, channels: int, removes_offset: bool) -> dict[str, Any] | None:
    """Return the statistics of a datamodule's training signals. Events and spikes have none."""
    trials = []
    for number in some_trials(np.flatnonzero(data.split == 0), data):
        item = data[int(number)]
        if "signals" not in item or "events" in item or item["signals"].shape[1] != channels:
            return None
        signals, load = item["signals"][: item["length"]], item.get("load")
        signals = signals - signals[0] if removes_offset and len(signals) > 1 else signals
        trials.append((signals, None if load is None else load[: len(signals)]))
    profile = fit_profile(trials) if trials else None
    return profile and profile.plain() | {"removes_offset": removes_offset}
