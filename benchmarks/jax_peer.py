"""The networks of workloads.py in JAX, as Spyx and Rockpool's fast path write them.

It runs in an environment without PyTorch. Each line of standard input is a JSON list of a method
of `Peer` and its arguments, and is answered with the CPU time that the method took.
"""

import functools
import json
import os
import sys
import time
from collections.abc import Callable
from typing import Any

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
if hasattr(os, "sched_setaffinity"):  # XLA sizes its pools by the cores that it may use
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)

Arrays = dict[str, Any]


@jax.custom_jvp
def spike(x: Any) -> Any:
    return (x > 0).astype(x.dtype)


spike.defjvps(lambda d, _, x: d * (0.5 / (1 + abs(x)) ** 2))


def lif(_: Arrays, __: Arrays, place: int) -> tuple[int, Callable[..., Any]]:
    def step(state: Any, current: Any) -> Any:
        v = (1 - 1 / 16) * state[0] + current
        return (jnp.where(v > 1, 0, v),), spike(v - 1)

    return 1, step


def adlif(trained: Arrays, fixed: Arrays, place: int) -> tuple[int, Callable[..., Any]]:
    def constant(name: str, unit: float | None = None) -> Any:
        initial = fixed[f"{place}.constants.initial_{name}"]
        shift = trained[f"{place}.constants.{name}_shift"]
        return initial * jnp.exp(shift) if unit is None else initial + unit * shift

    fast, slow = (1 - jnp.exp(-1 / constant(name)) for name in ("tau_ms", "tau_adaptation_ms"))
    a, b, weights = constant("a", 10), constant("b", 20), trained[f"{place}.recurrent_weight"].T

    def step(state: Any, current: Any) -> Any:
        v, w, spikes = state
        v = v + fast * (current + spikes @ weights - w - v)
        spikes, v = spike(v - 1), jnp.where(v > 1, 0, v)
        return (v, w + slow * (a * v + b * spikes - w), spikes), spikes

    return 3, step


def run(trained: Arrays, fixed: Arrays, inside: bool, unroll: int) -> tuple[Any, Any]:
    """Return the counts and the spikes. With `inside`, the layers' products are in the loop."""
    x, rest = fixed["spikes"], jnp.zeros_like(fixed["loss_weights"])
    places = [0, 2] if "2.weight" in trained else [0]
    neurons = {k: (adlif if len(places) > 1 else lif)(trained, fixed, k + 1) for k in places}

    def linear(place: int, values: Any) -> Any:
        return values @ trained[f"{place}.weight"].T + trained[f"{place}.bias"]

    def step(layers: list[int], carried: Any, values: Any) -> Any:
        states = {}
        for k in layers:
            states[k], values = neurons[k][1](
                carried[0][k], linear(k, values) if inside else values
            )
        return (states, carried[1] + values), values

    for layers in [places] if inside else [[k] for k in places]:
        start = {k: (rest,) * neurons[k][0] for k in layers}, rest
        x = x if inside else linear(layers[0], x)
        (_, counts), x = jax.lax.scan(functools.partial(step, layers), start, x, unroll=unroll)
    return counts, x


class Peer:
    def __init__(self) -> None:
        self.jobs: dict[str, Callable[[], Any]] = {}

    def build(self, name: str, path: str, names: list[str], inside: bool, unroll: int) -> None:
        """Compile a pass over the arrays in a file, and replace those by its results."""
        fixed = {key: jnp.asarray(each) for key, each in np.load(path).items()}
        trained = {key: fixed.pop(key) for key in names}

        def loss(trained: Arrays, fixed: Arrays) -> Any:
            return (run(trained, fixed, inside, unroll)[0] * fixed["loss_weights"]).sum()

        gradient = jax.jit(jax.grad(loss)).lower(trained, fixed).compile()
        self.jobs[name] = lambda: jax.block_until_ready(gradient(trained, fixed))
        memory = gradient.memory_analysis()
        spikes = jax.jit(run, static_argnums=(2, 3))(trained, fixed, inside, unroll)[1]
        bytes_ = memory.temp_size_in_bytes + memory.output_size_in_bytes
        np.savez(path, spikes=np.asarray(spikes, bool), bytes=bytes_, **self.jobs[name]())

    def train(self, name: str) -> None:
        self.jobs[name]()


if __name__ == "__main__":
    peer = Peer()
    print(jax.__version__, flush=True)
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        began = time.process_time()
        getattr(peer, method)(*arguments)
        print(time.process_time() - began, flush=True)
