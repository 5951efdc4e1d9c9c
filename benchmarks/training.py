"""A forward and backward pass, beside snnTorch, Norse and SpikingJelly.

    python -m benchmarks.training [WORKLOAD ...] [--quick]

No time is compared until every contender has given our spikes and gradients.
"""

import argparse
import functools
from importlib.metadata import version

import torch

from benchmarks.measuring import heading, row, timed, working_memory_mb
from benchmarks.peers import PEERS, SETTINGS, peer
from benchmarks.workloads import SIZES, TINY, Contender, Size, Workload, somatozoo, workload

OURS = ("SomatoZoo", "fused")

# (the share of spikes that may differ, the gradients' relative error). In float32, another order
# of summation moves the odd spike that ties with the threshold.
TOLERANCES = {torch.float64: (0, 1e-9), torch.float32: (1e-3, 1e-2)}
EXACT_STEPS = 1000  # how many are compared in float64


def confirm_equal(name: str, theirs: Contender, ours: Contender) -> None:
    with torch.no_grad():
        spikes, expected = theirs.spikes(), ours.spikes()
    differing = float((spikes != expected).sum() / expected.sum())
    pairs = zip(theirs.train(), ours.train(), strict=True)
    error = float(torch.stack([(a - b).norm() / b.norm() for a, b in pairs]).max())
    most_differing, most_error = TOLERANCES[expected.dtype]
    if not (differing <= most_differing and error <= most_error):
        raise SystemExit(
            f"{name} differs from us in {expected.dtype}: in {differing:.2g} of the spikes, "
            f"and by {error:.2g} in the gradients. No times are compared."
        )


def compare(name: str, size: Size, settings: list[str], rounds: int) -> list[object]:
    """Print a workload's table, and return its row of the summary."""
    work = workload(size)
    exact = Workload(work.spikes[:, :EXACT_STEPS], *(each.double() for each in work[1:]))
    contenders = {OURS: somatozoo(work)}
    torch.compiler.reset()
    for library in PEERS:
        confirm_equal(library, peer(library, exact, "eager"), somatozoo(exact))
        for setting in settings:
            contenders[library, setting] = theirs = peer(library, work, setting)
            confirm_equal(f"{library}, {setting},", theirs, contenders[OURS])

    memory_mb = {key: working_memory_mb(each.train) for key, each in contenders.items()}
    timings = timed({key: each.train for key, each in contenders.items()}, rounds, warm_up=False)
    heading(name, "Setting", "Median ms (quartiles)", "Times ours", "Working memory, MB")
    for key, timing in timings.items():
        row(*key, timing, timing.median_ms / timings[OURS].median_ms, memory_mb[key])

    our_ms = timings[OURS].median_ms
    summary = [name, timings[OURS], 1e6 * our_ms / (size.neurons * size.batch * size.steps)]
    for setting in settings:
        fastest_ms, library = min((timings[each, setting].median_ms, each) for each in PEERS)
        summary.append(f"{fastest_ms / our_ms:.1f} ({library})")
    return summary


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=f"of {', '.join(SIZES)}; default: all")
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - SIZES.keys():
        parser.error(f"there is no workload {', '.join(unknown)}; choose from {list(SIZES)}")
    sizes = {name: SIZES[name] for name in arguments.workloads or SIZES}
    if arguments.quick:
        sizes, arguments.rounds, arguments.settings = {"tiny": TINY}, 1, ["eager"]

    versions = (f"{name} {version(name)}" for name in ("torch", *PEERS))
    print(*versions, f"{torch.get_num_threads()} threads", sep="; ")
    measure = functools.partial(compare, settings=arguments.settings, rounds=arguments.rounds)
    summary = [measure(name, size) for name, size in sizes.items()]
    ratios = (f"Fastest peer, {setting}: times ours" for setting in arguments.settings)
    heading("Workload", "Our ms (quartiles)", "ns a neuron and step", *ratios)
    for cells in summary:
        row(*cells)


if __name__ == "__main__":
    main()
