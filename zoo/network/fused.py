"""The fast CPU backend: hands a run to `zoo.kernels`, as one autograd node."""

import ctypes
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from zoo.kernels.compiler import Kernel
from zoo.kernels.plan import PRODUCT_LANES, Plan, tiles_for
from zoo.kernels.target import LANES
from zoo.kernels.threads import in_parallel
from zoo.network.activity import Activity, NetworkState, Run, Spikes
from zoo.network.buffers import REALS, Buffers
from zoo.network.layout import Layout
from zoo.network.planning import STATE, planner_for

# Gradients are summed in at most this many shares. Their number depends on the sizes alone, so
# that the sums are the same to the last bit at any thread count.
MOST_SHARES = 16
_ENOUGH_PARTS = 4  # of a last layer, for them to keep the threads busy in the place of shares

# Less work than this, in neurons times steps, is done before a second thread has started.
LEAST_WORK_FOR_THREADS = 200_000

_FIRST_ROOM = 2**22  # for recorded spikes; memory that they do not fill is never touched


def can_fuse(like: Tensor) -> bool:
    return like.is_cpu and like.dtype in REALS


def run_fused(layout: Layout, run: Run) -> Activity:
    job = _Job(layout, run)
    learns = job.program.wanted
    results = _Differentiable.apply(job, *job.given.values()) if learns else job.forward()
    *counts, variables, recent_spikes = results
    return Activity(
        dict(zip(run.observed, counts, strict=True)),
        job.spikes,
        NetworkState(run.state.step + job.steps, variables, recent_spikes),
    )


class _Job:
    """One batch, with what the backward pass needs of the forward one."""

    def __init__(self, layout: Layout, run: Run) -> None:
        self.run, self.planner = run, planner_for(layout)
        self.given, numbers, self.program = self.planner.prepare(run)
        self.trials, self.steps = run.state.variables.shape[0], run.steps
        self.dtype, self.groups = (
            run.state.variables.dtype,
            tiles_for(self.trials, self.program.plan.group),
        )
        arguments = self.planner.arguments | {
            "trials": self.trials,
            "steps": self.steps,
            "samples": next(iter(run.inputs.values())).shape[1],
            "first step": run.state.step % 2**32,
            "bins": run.bins,
            "bin steps": run.bin_steps,
        }
        self.buffers = Buffers(self.dtype, arguments)
        for key, each in numbers.items():
            self.buffers.give(key, each)
        self.work = self.trials * self.steps * arguments["neurons"]
        self.threads = torch.get_num_threads() if self.work >= LEAST_WORK_FOR_THREADS else 1
        self.spikes: dict[str, Spikes] = {}

    def _give_inputs(self) -> None:
        """Bring what is given into the form in which the kernels read it."""
        buffers, plan, given, sizes = self.buffers, self.program.plan, self.given, {}
        buffers.give("sample of step", self.run.sample_of_step)
        if self.run.noise_keys is not None:
            buffers.give("noise keys", self.run.noise_keys.long())
        for key, tensor in given.items():
            kind, number = key.partition(" ")[0], key.rpartition(" ")[2]
            if kind == "weights":
                sizes[key] = buffers.packed_bytes(tensor.shape)
            elif kind == "delays":  # clamped, as a NaN would send the kernel outside its arrays
                bounds = buffers.arguments[f"delay of {number}"], buffers.arguments["history"] - 1
                buffers.give(key, tensor.round().long().clamp(*bounds))
            elif kind == "input" and not plan.populations[int(number)].step:
                held = buffers.give(key, tensor if tensor.element_size() == 1 else tensor.byte())
                buffers.arguments[f"input end {number}"] = held.data_ptr() + held.numel()
            else:
                buffers.give(key, tensor)
        weights = list(sizes)
        moments = self.groups * plan.group * tiles_for(self.steps, plan.segment_steps)
        for p, population in enumerate(plan.populations) if plan.checkpoints else ():
            size, history = self.planner.sizes[p], buffers.arguments["history"] * population.sends
            sizes[f"kept state {p}"] = buffers.packed_bytes((moments * population.variables, size))
            sizes[f"kept spikes {p}"] = (
                tiles_for(moments * history * tiles_for(size), 2) * 2 * LANES
            )
        buffers.reserve(sizes)
        for key in weights:
            buffers.pack(key, given[key])

    def _launch(self, kernel: Kernel, arguments: dict[str, int], tasks: int) -> None:
        claimed = ctypes.c_int64(0)
        arguments["claimed"] = ctypes.addressof(claimed)
        in_parallel(lambda _: kernel(arguments), min(tasks, self.threads), self.threads)

    def forward(self) -> tuple[Tensor, ...]:
        self._give_inputs()
        run, planner = self.run, self.planner
        observed = [planner.names.index(name) for name in run.observed]
        room = {planner.names.index(name): min(_FIRST_ROOM, self.work) for name in run.recorded}
        parts = min(planner.most_parts, tiles_for(self.threads, max(self.groups, 1)))
        while True:
            out = Buffers(self.dtype, self.buffers.arguments | {"parts": parts})
            results = [
                out.give(f"counts {p}", self._new_counts(planner.sizes[p])) for p in observed
            ]
            for key in STATE:
                empty = torch.empty(self.given[key].shape, dtype=self.dtype)
                results.append(out.give(key.replace("first", "last"), empty))
            events, found = {}, {}
            for p in room:
                events[p] = out.give(f"events {p}", torch.empty(room[p], dtype=torch.int64))
                found[p] = out.give(f"found {p}", torch.zeros((), dtype=torch.int64))
                out.arguments[f"room {p}"] = room[p]
            self._launch(self.program.forward, out.arguments, self.groups * parts)
            needed = {p: int(each) for p, each in found.items()}
            if all(needed[p] <= room[p] for p in room):
                break
            room = needed
        for p, own in events.items():
            moment, neuron = np.divmod(np.sort(own.numpy()[: needed[p]]), planner.sizes[p])
            columns = *np.divmod(moment, max(self.steps, 1)), neuron
            self.spikes[planner.names[p]] = Spikes(*map(torch.from_numpy, columns))
        return tuple(results)

    def _new_counts(self, neurons: int) -> Tensor:
        shape = self.trials, self.buffers.arguments["bins"], neurons
        if not self.program.plan.binned:
            return torch.empty(shape, dtype=self.dtype)
        # NumPy's zeros take no memory until they are written to.
        return torch.from_numpy(np.zeros(shape, f"f{self.dtype.itemsize}"))

    def _shares_and_parts(self, plan: Plan) -> tuple[int, int]:
        """Each share has its own copy of the weights' gradient, which must be worth its cost."""
        worth = self.work // (25 * self.planner.synapses + 1) + self.trials * self.steps // 1500
        shares = max(min(self.groups, MOST_SHARES), 1)
        shares = shares if worth >= shares else min(2 ** (max(worth, 2).bit_length() - 1), shares)
        summed_over_parts = plan.through_state or any(
            (each.sends and each.differentiable) or any(x.to_delays for x in each.incoming)
            for each in plan.populations
        )
        if not summed_over_parts and self.planner.most_parts >= _ENOUGH_PARTS:
            return 1, min(2 * self.planner.most_parts, self.threads)
        most = MOST_SHARES // (4 if self.planner.parts_repeat else 1) // shares
        return shares, max(min(self.planner.most_parts, most), 1)

    def backward(self, d_results: tuple[Tensor | None, ...]) -> dict[str, Tensor]:
        """Return the gradients of what was given, from those of the results."""
        plan, kernel = self.program.backward(tuple(d is not None for d in d_results))
        (shares, parts), given = self._shares_and_parts(plan), self.given
        out = Buffers(self.dtype, self.buffers.arguments | {"shares": shares, "parts": parts})
        for name, d_counts in zip(self.run.observed, d_results, strict=False):
            if d_counts is not None:
                out.give(f"d counts {self.planner.names.index(name)}", d_counts)
        dense, packed = self._sums(plan, shares, parts)
        for key, d_last in zip(STATE, d_results[-2:], strict=True) if plan.through_state else ():
            d_last = given[key].new_zeros(given[key].shape) if d_last is None else d_last
            out.give(key.replace("first", "d last"), d_last)
        sums = {
            key: out.give(f"d {key}", torch.zeros((copies, *given[key].shape), dtype=self.dtype))
            for key, copies in dense.items()
        }
        transposed = self._transposed(plan)
        out.reserve(
            {f"d {key}": n * out.packed_bytes(like.shape) for key, (n, like) in packed.items()}
            | {key: out.packed_bytes(w.shape, PRODUCT_LANES) for key, w in transposed.items()}
        )
        for key, weights in transposed.items():
            out.pack(key, weights, PRODUCT_LANES)
        self._launch(kernel, out.arguments, shares * parts)
        found = {key: each[0] if dense[key] == 1 else each.sum(0) for key, each in sums.items()}
        for key, (copies, empty) in packed.items():
            found[key], (kind, _, p) = out.unpack(f"d {key}", copies, empty), key.partition(" ")
            for k, row in enumerate(empty.unbind() if kind == "own" else ()):
                found[f"each {k - 1} {p}" if k else f"offsets {p}"] = row
        return found

    def _sums(
        self, plan: Plan, shares: int, parts: int
    ) -> tuple[dict[str, int], dict[str, tuple[int, Tensor]]]:
        """Return how many copies of each gradient the kernel adds to. Packed ones get a result."""
        dense, packed = dict.fromkeys(STATE if plan.through_state else (), parts), {}
        for p, population in enumerate(plan.populations):
            own_parts = parts if population.sends else 1
            if population.to_input:
                dense[f"input {p}"] = own_parts
            if population.differentiable and population.step:
                rows = torch.empty((1 + population.each, self.planner.sizes[p]), dtype=self.dtype)
                packed[f"own {p}"] = own_parts * shares, rows
            for each in population.incoming:
                if each.to_weights:  # it lies in memory as they do, or autograd would copy it again
                    key = f"weights of {each.number}"
                    packed[key] = own_parts * shares, torch.empty_like(self.given[key])
                if each.to_delays:
                    dense[f"delays of {each.number}"] = parts * shares
        return dense, packed

    def _transposed(self, plan: Plan) -> dict[str, Tensor]:
        """Return the weights through which gradients pass, as [drive and target, source]."""
        found = {}
        for each in (each for population in plan.populations for each in population.incoming):
            if each.to_source or each.to_delays:
                weights = self.given[f"weights of {each.number}"].T
                weights = weights if each.direct else torch.cat([weights, -weights]).relu()
                found[f"transposed of {each.number}"] = weights
        return found


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, job: _Job, *tensors: Tensor) -> tuple[Tensor, ...]:
        context.job = job
        context.set_materialize_grads(False)
        # The backward pass reads the inputs again, so PyTorch must notice if they change.
        context.save_for_backward(*job.run.inputs.values())
        return job.forward()

    @staticmethod
    @once_differentiable
    def backward(context: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        job, _ = context.job, context.saved_tensors
        found, wanted = job.backward(gradients), job.program.wanted
        return None, *[found[key] if key in wanted else None for key in job.given]
