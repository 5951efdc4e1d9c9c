"""How the engine's time grows with the work, and falls with threads.

    python -m benchmarks.scaling [--quick]

Each row is a ratio of two forward and backward passes of the layer in workloads.py.
"""

import argparse
import functools
from collections.abc import Callable

import torch

from benchmarks.measuring import heading, on_threads, row, timed
from benchmarks.workloads import SIZES, TINY, Size, somatozoo, workload

Job = Callable[[], object]


def ours(size: Size, threads: int = 1) -> Job:
    return on_threads(threads, somatozoo(workload(size)).train)


def silence(size: Size, opening_steps: int) -> Job:
    """No input after the opening, so that currents and voltages decay towards denormal numbers."""
    work = workload(size)
    work.spikes[:, opening_steps:] = False
    work.bias.zero_()
    return on_threads(1, somatozoo(work, tau_synapse_ms=8).train)


def products(size: Size) -> Job:
    """Only the matrix products that a pass would need in place of events: forward, recomputed,
    and for the gradient. The two signs of weight feed different currents, so each is doubled."""
    work = workload(size)
    spikes = work.spikes.flatten(0, 1).float()
    signed = torch.cat([work.weights.relu(), (-work.weights).relu()], 1)
    currents = spikes @ signed
    forward = functools.partial(torch.mm, spikes, signed, out=currents)
    return on_threads(1, lambda: (forward(), forward(), spikes.T @ currents))


def comparisons(skin: Size, dense: Size) -> dict[str, tuple[Job, Job]]:
    pairs = {
        f"10 times the {name}": (ours(skin._replace(**{field: 10 * size})), ours(skin))
        for name, field, size in [
            ("steps", "steps", skin.steps),
            ("neurons", "neurons", skin.neurons),
            ("trials", "batch", skin.batch),
        ]
    }
    single = skin._replace(batch=1, steps=skin.steps * skin.batch)
    pairs["one thread against two"] = ours(skin), ours(skin, threads=2)
    pairs["one thread against two, dense"] = ours(dense), ours(dense, threads=2)
    pairs["one thread against two, batch 1"] = ours(single), ours(single, threads=2)
    # What two threads can give here at best. Two hyperthreads of one core give far less than 2.
    square = torch.randn(dense.neurons, dense.neurons)
    control = [on_threads(threads, lambda: square @ square) for threads in (1, 2)]
    pairs["one thread against two, PyTorch's matrix product"] = control[0], control[1]
    pairs["decay in silence against rest"] = silence(single, 20), silence(single, 0)
    for activity in (0.05, 0.2, 0.5, 1.0):
        busy = dense._replace(activity=activity)
        name = f"the products alone against our whole pass, {activity:.0%} of inputs firing"
        pairs[name] = products(busy), ours(busy)
    return pairs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    quick = parser.parse_args().quick
    sizes = [TINY, TINY] if quick else [SIZES["skin"], SIZES["dense"]]
    heading("Comparison", "Median ms (quartiles)", "Against", "Ratio")
    for name, jobs in comparisons(*sizes).items():
        first, second = timed(dict(enumerate(jobs)), rounds=1 if quick else 11).values()
        row(name, first, second, first.median_ms / second.median_ms)


if __name__ == "__main__":
    main()
