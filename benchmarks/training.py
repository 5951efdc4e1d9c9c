"""A forward and backward pass on one thread, beside JAX, snnTorch, Norse and SpikingJelly.

    python -m benchmarks.training --jax-python PYTHON [WORKLOAD ...] [--quick]

Times are CPU times. No time is compared until every contender has given our spikes and gradients.
"""

import argparse
import time
from importlib.metadata import version

import torch

from benchmarks.jax_process import FORMS, Jax
from benchmarks.measuring import heading, rounded, row, timed, working_memory_mb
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


def compare(
    name: str, size: Size, jax: Jax, forms: list[str], settings: list[str], rounds: int
) -> dict[str, str]:
    """Print a workload's table, and return its column of the summary."""
    work = workload(size)
    exact = Workload(
        work.spikes[:, :EXACT_STEPS], *(each.double() for each in work[1:4]), work.recurrent
    )
    contenders = {OURS: somatozoo(work)}
    torch.compiler.reset()
    for form in forms:
        confirm_equal(f"JAX, {form},", jax.contender(exact, form), somatozoo(exact))
        contenders["JAX", form] = jax.contender(work, form)
    for library in () if size.recurrent or not settings else PEERS:  # none has this neuron
        confirm_equal(library, peer(library, exact, "eager"), somatozoo(exact))
        contenders |= {(library, setting): peer(library, work, setting) for setting in settings}
    # In a loop, one moved spike changes the rest of its trial. So float64 must do there.
    for key, theirs in () if size.recurrent else contenders.items():
        confirm_equal(", ".join(key), theirs, contenders[OURS])

    jobs = {key: each.train for key, each in contenders.items()}
    timings = timed(jobs, rounds, clock=lambda: time.process_time() + jax.cpu_s)
    memory_mb = {key: working_memory_mb(job) for key, job in jobs.items()}
    memory_mb |= {("JAX", form): jax.memory_mb[form] for form in forms}
    ratios = {key: timing.median_ms / timings[OURS].median_ms for key, timing in timings.items()}
    heading(name, "Setting", "Median ms (quartiles)", "Times ours", "Working memory, MB")
    for key, timing in timings.items():
        row(*key, timing, ratios[key], memory_mb[key])
    summary = {}
    for key in sorted(ratios, key=ratios.__getitem__, reverse=True):  # the fastest setting stays
        figures = map(rounded, (timings[key].median_ms, ratios[key], memory_mb[key]))
        summary[key[0]] = "{} ms, {} ×, {} MB".format(*figures)
    return summary


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=f"of {', '.join(SIZES)}; default: all")
    parser.add_argument("--jax-python", help="an interpreter that has JAX")
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=list(FORMS), help="JAX's")
    parser.add_argument("--settings", nargs="*", choices=SETTINGS, default=SETTINGS)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - SIZES.keys():
        parser.error(f"there is no workload {', '.join(unknown)}; choose from {list(SIZES)}")
    sizes = {name: SIZES[name] for name in arguments.workloads or SIZES}
    if arguments.quick:
        sizes = {"tiny": TINY, "tiny, recurrent": TINY._replace(recurrent=True)}
        arguments.rounds, arguments.settings, arguments.forms = 1, ["eager"], list(FORMS)[:1]

    torch.set_num_threads(1)
    jax, peers = Jax(arguments.jax_python), PEERS if arguments.settings else ()
    arguments.forms = arguments.forms if arguments.jax_python else []
    print(
        *(f"{name} {version(name)}" for name in ("torch", *peers)), f"JAX {jax.version}", sep="; "
    )
    options = jax, arguments.forms, arguments.settings, arguments.rounds
    columns = {name: compare(name, size, *options) for name, size in sizes.items()}
    heading("In its fastest setting", *columns)
    for library in (OURS[0], "JAX", *peers):
        row(library, *(column.get(library, "") for column in columns.values()))


if __name__ == "__main__":
    main()
