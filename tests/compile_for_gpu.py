"""Run as a script: compiles every kernel for a real GPU, with the arguments that the engine gives.

It prints each kernel's name and the size of its machine code. Nothing is launched.
"""

import json
import sys
from types import SimpleNamespace

import torch
import triton
from triton.backends.compiler import GPUTarget

from zoo.network import Graph, Network, engines, noise_keys


def compile_instead(kernel, grid):
    def run(*arguments, **options):
        compiled = kernel.warmup(*arguments, grid=grid, **options)
        print(
            json.dumps(
                [f"{name}.{kernel.fn.__name__}", len(compiled.asm["cubin"]), compiled.asm["ptx"]]
            )
        )

    return run


target = GPUTarget("cuda", int(sys.argv[1]), warp_size=32)
triton.runtime.driver.set_active(
    SimpleNamespace(
        get_current_target=lambda: target,
        get_current_device=lambda: 0,
        get_current_stream=lambda _: 0,
    )
)
triton.KernelInterface.__getitem__ = compile_instead
engines._against_triton = lambda _: ""

populations = {
    "lif": {"size": 1, "noise": {}},
    "adexp": {"size": 3, "neuron": {"model": "adexp"}},
    "hard": {"size": 3, "neuron": {"model": "adexp", "slope_mv": 0}},
    "leaky": {"size": 3, "neuron": {"model": "leaky", "reset": "subtract", "learn": ["threshold"]}},
    "adlif": {"size": 3, "neuron": {"model": "adlif", "learn": ["tau_ms", "a"]}},
    "li": {"size": 3, "neuron": {"model": "li", "tau_synapse_ms": 4}},
}
for dtype in (torch.float32, torch.float64):
    for name, population in populations.items():
        graph = Graph.parse({"populations": {name: population}})
        network = Network(graph, backend="triton").to(dtype)
        current = torch.zeros(1, 1, population["size"])
        network({name: current}, noise_keys=noise_keys(0, [0])).counts[name].sum().backward()
