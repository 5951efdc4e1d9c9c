"""Multi-touch trials for training, made by adding up single presses."""

import numpy as np
import torch
from torch import Tensor

from zoo.models.base import Batch
from zoo.network import upload


def superpose(batch: Batch, rest: Tensor, most_contacts: int, fraction: float) -> Batch:
    """Add other trials of a shuffled batch to `fraction` of its trials, as a linear skin would.

    Those get 2 to `most_contacts` presses. `load` becomes [batch, time, contact].
    """
    trials, contacts = batch["positions_mm"].shape[:2]
    # Seeded by the batch itself, so that a resumed run draws what an unbroken one does.
    generator = np.random.default_rng(batch["trial"].abs().tolist())
    extra = generator.integers(1, most_contacts, trials) * (generator.random(trials) < fraction)
    presses = 1 + torch.from_numpy(extra)
    departures = upload(batch["signals"], rest) - rest
    signals, loads, positions_mm = rest, [], []
    for shift in range(min(1 + extra.max(), trials)):
        added = (presses > shift)[:, None, None]
        signals = signals + upload(added, rest.device) * departures.roll(-shift, 0)
        loads.append((added * batch["load"].roll(-shift, 0)[..., None]).expand(-1, -1, contacts))
        positions_mm.append(batch["positions_mm"].roll(-shift, 0).where(added, torch.nan))
    made = {
        "signals": signals,
        "load": torch.cat(loads, 2),
        "positions_mm": torch.cat(positions_mm, 1),
    }
    return {**batch, **made}
