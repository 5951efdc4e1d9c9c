"""From real weights to whole numbers of CAM entries.

Each sign has two synapse types, used as a large and a small step. The large steps are NMDA
(with its gate open) and GABA_B: AMPA's mismatch is bimodal, and GABA_A shunts.
"""

import itertools

import numpy as np

from zoo.dynapse.hardware import AMPA, CAM_ENTRIES, GABA_A, GABA_B, NMDA, UNUSED
from zoo.kernels.interface import kernel

LARGE, SMALL = (NMDA, GABA_B), (AMPA, GABA_A)  # each for excitation, then inhibition
SIGNS = np.array([-1, -1, 1, 1])
# Lowering leaves some entries free, for weak neurons and for fine-tuning.
PLANNED_ENTRIES = 52
_MOST_SMALL_STEPS = 3
_SAMPLED_NEURONS = 48


@kernel(_nrt=False)
def _closest(size: float, large: float, small: float, entries: int) -> tuple[int, int, float]:
    """The (large steps, small steps) of at most so many entries nearest to `size`; its error²."""
    best = 0, 0, size * size
    for smalls in range(min(entries, _MOST_SMALL_STEPS) + 1):
        larges = min(max(int((size - smalls * small) / large + 0.5), 0), entries - smalls)
        error = (size - larges * large - smalls * small) ** 2
        # A further entry must earn its place.
        if error + 0.1 * small**2 * (larges + smalls - best[0] - best[1]) < best[2]:
            best = larges, smalls, error
    return best


@kernel()
def count_entries(
    weights: np.ndarray, efficacies: np.ndarray, rates_hz: np.ndarray, most: int, budget: int
) -> np.ndarray:
    """[neuron, sender, type] counts for [neuron, sender] weights and [neuron, type] efficacies.

    A connection gets at most `most` entries and a neuron at most `budget`. Beyond that, the
    entries are given up whose loss changes the input least at the senders' `rates_hz`.
    """
    neurons, senders = weights.shape
    counts, loss = np.zeros((neurons, senders, 4), np.uint8), np.empty(senders)

    def settle(j: int, i: int, entries: int) -> int:
        side = int(weights[j, i] < 0)
        size, large, small = abs(weights[j, i]), LARGE[side], SMALL[side]
        steps = efficacies[j, large], efficacies[j, small]
        larges, smalls, error = _closest(size, steps[0], steps[1], entries)
        counts[j, i, large], counts[j, i, small] = larges, smalls
        loss[i] = np.inf
        if larges + smalls:
            coarser = _closest(size, steps[0], steps[1], larges + smalls - 1)
            saved = larges + smalls - coarser[0] - coarser[1]
            loss[i] = (coarser[2] - error) * rates_hz[i] ** 2 / saved
        return larges + smalls

    for j in range(neurons):
        used = 0
        loss[:] = np.inf
        for i in range(senders):
            if weights[j, i]:
                used += settle(j, i, most)
        while used > budget:
            cheapest = int(loss.argmin())
            before = int(counts[j, cheapest].sum())
            used += settle(j, cheapest, before - 1) - before
    return counts


@kernel()
def fill_slots(slots: np.ndarray, counts: np.ndarray, senders: np.ndarray) -> None:
    """Update [neuron, 64] codes of 4·sender + type. Entries keep their slot where they can,
    since each slot has a mismatch of its own."""
    column_of = np.zeros(senders.max() + 1 if len(senders) else 0, np.int64)
    column_of[senders] = np.arange(len(senders))
    for j in range(len(slots)):
        row, wanted = slots[j], counts[j].copy()
        total = int(wanted.sum())
        for slot in range(CAM_ENTRIES):
            code = row[slot]
            if code != UNUSED and slot < total and wanted[column_of[code // 4], code % 4]:
                wanted[column_of[code // 4], code % 4] -= 1
            else:
                row[slot] = UNUSED
        slot = 0
        for column in range(len(senders)):
            for kind in range(4):
                for _ in range(wanted[column, kind]):
                    while row[slot] != UNUSED:
                        slot += 1
                    row[slot] = 4 * senders[column] + kind


def prune(weights: np.ndarray, rates_hz: np.ndarray) -> np.ndarray:
    """Keep each neuron's strongest inputs, scaled up to carry the drive of those that go."""
    drive = weights * rates_hz
    rank = np.argsort(np.argsort(-np.abs(drive), axis=1, kind="stable"), axis=1)
    kept = np.where(rank < PLANNED_ENTRIES, weights, 0)
    for side in (weights > 0, weights < 0):
        before, after = (drive * side).sum(1), (kept * rates_hz * side).sum(1)
        factor = np.divide(before, after, out=np.ones_like(before), where=after != 0)
        kept = np.where(side, kept * factor[:, None], kept)
    return kept


def choose_efficacies(weights: np.ndarray, rates_hz: np.ndarray, most: int) -> np.ndarray:
    """The four steps with which a population's weights round best."""
    sample = np.ascontiguousarray(weights[:: max(len(weights) // _SAMPLED_NEURONS, 1)])
    typical = float(np.abs(weights).sum(1).mean()) / PLANNED_ENTRIES or 0.01
    highest = max(float(np.abs(weights).max(initial=0)), 2 * typical)
    efficacies = np.full(4, typical)

    def error(steps: np.ndarray) -> float:
        tiled = np.tile(steps, (len(sample), 1))
        counts = count_entries(sample, tiled, rates_hz, most, PLANNED_ENTRIES)
        missed = (counts @ (SIGNS * steps) - sample) * rates_hz
        # Inputs tend to fire together, so the sum of their errors counts too.
        return float(np.square(missed).sum() + 0.25 * np.square(missed.sum(1)).sum())

    for side in (0, 1, 0, 1):
        candidates = []
        for large, ratio in itertools.product(np.geomspace(typical, highest, 16), (2, 3)):
            candidates.append(efficacies.copy())
            candidates[-1][[LARGE[side], SMALL[side]]] = large, large / ratio
        efficacies = min(candidates, key=error)
    return efficacies
