"""Time a forward and backward pass on your GPU, beside the pure step there and the CPU's kernels.

    python benchmarks/gpu.py [WORKLOAD ...]

With --dry-run it needs no GPU: tiny networks run in Triton's interpreter, and times mean nothing.
"""

import argparse
import os
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from zoo.network import Backend, Graph, Network, noise_keys

MOST_DISAGREEMENT = 0.01  # sums are taken in another order, which can move a spike
SECONDS, MOST_REPEATS = 3.0, 20  # for each time


class Workload(NamedTuple):
    inputs: int
    neurons: int
    batch: int
    steps: int
    model: str = "lif"
    loop_ms: int = 0  # the delay of the layer's inhibition of itself


WORKLOADS = {
    "skin": Workload(42, 1024, 10, 1000),
    "dense": Workload(512, 512, 16, 500),
    "texture": Workload(24, 128, 32, 256),
    "force": Workload(30, 40, 1, 25000, "adexp"),
    "loop": Workload(42, 1024, 10, 1000, loop_ms=2),
}


def graph_of(work: Workload) -> Graph:
    neuron = {"model": work.model, "capacitance_pf": 10, "leak_ns": 2, "refractory_ms": 2}
    if work.model == "adexp":
        neuron |= {"adaptation_ns": 0.2, "adaptation_pa": 2}
    populations = {
        "inputs": {"size": work.inputs, "neuron": {"model": "source"}},
        "layer": {"size": work.neurons, "neuron": neuron, "bias_pa": 20, "noise": {}},
    }
    onto_layer = {"target": "layer", "initial_fan_in": 40}
    projections = [onto_layer | {"source": "inputs", "initial_pa": [-2, 4]}]
    if work.loop_ms:
        loop = {"initial_pa": [-2, 0], "delay_ms": work.loop_ms, "backpropagate": False}
        projections.append(onto_layer | {"source": "layer", **loop})
    return Graph.parse({"populations": populations, "projections": projections})


def one_pass(work: Workload, backend: Backend, device: str) -> Callable[[], list[Tensor]]:
    """A function that returns the spike counts and the gradient of the input weights."""
    network = Network(graph_of(work), backend=backend).to(device)
    generator = torch.Generator().manual_seed(0)
    uniform = torch.rand(work.batch, work.steps, work.inputs, generator=generator)
    inputs, keys = {"inputs": (uniform < 0.05).to(device)}, noise_keys(0, range(work.batch))

    def run() -> list[Tensor]:
        network.zero_grad()
        counts = network(inputs, noise_keys=keys, observe=["layer"]).counts["layer"]
        counts.sum().backward()
        if device == "cuda":
            torch.cuda.synchronize()
        return [counts.detach(), network.weights_pa["inputs->layer"].grad]

    return run


def timed(run: Callable[[], object], most_repeats: int) -> str:
    times_ms: list[float] = []
    while len(times_ms) < most_repeats and sum(times_ms) < 1000 * SECONDS:
        start = time.perf_counter()
        run()
        times_ms.append(1000 * (time.perf_counter() - start))
    return f"{statistics.median(times_ms):.1f} ({min(times_ms):.1f} to {max(times_ms):.1f})"


def measure(name: str, work: Workload, device: str, most_repeats: int) -> list[str]:
    engines: list[tuple[Backend, str]] = [("triton", device), ("pure", device), ("fused", "cpu")]
    passes = [one_pass(work, *engine) for engine in engines]
    # This first pass also compiles.
    for ours, *others in zip(*(run() for run in passes), strict=True):
        for other in others:
            gap = (ours.cpu() - other.cpu()).abs().sum() / other.cpu().abs().sum()
            if not gap <= MOST_DISAGREEMENT:
                raise SystemExit(f"{name}: the engines' results differ by {gap:.1%}")
    peak_mb = "none"
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        passes[0]()
        peak_mb = f"{torch.cuda.max_memory_allocated() / 1e6:.0f}"
    return [name, *(timed(run, most_repeats) for run in passes), peak_mb]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=f"of {', '.join(WORKLOADS)}; default: all")
    parser.add_argument("--dry-run", action="store_true", help="check the script without a GPU")
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - WORKLOADS.keys():
        parser.error(f"there is no workload {', '.join(unknown)}; choose from {list(WORKLOADS)}")
    if arguments.dry_run:
        os.environ["TRITON_INTERPRET"] = "1"
        device, hardware, repeats = "cpu", "Triton's interpreter, so these times mean nothing", 1
    elif torch.cuda.is_available():
        device, hardware, repeats = "cuda", torch.cuda.get_device_name(), MOST_REPEATS
    else:
        parser.error("PyTorch finds no CUDA device; --dry-run checks this script without one")

    print(f"{hardware}; torch {torch.__version__}; CPU threads: {torch.get_num_threads()}")
    print("Forward and backward in ms: median (range)\n")
    print("| Workload | Triton | Pure step | Fused on the CPU | Triton's peak memory, MB |")
    print("|---|---|---|---|---|")
    for name in arguments.workloads or WORKLOADS:
        work = WORKLOADS[name]
        work = work._replace(neurons=16, batch=2, steps=20) if arguments.dry_run else work
        print("|", " | ".join(measure(name, work, device, repeats)), "|", flush=True)


if __name__ == "__main__":
    main()
