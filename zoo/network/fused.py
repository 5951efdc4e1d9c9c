"""The fast CPU backend: hands a run to `zoo.kernels`, as one autograd node."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from zoo.kernels import NEURON_KERNELS
from zoo.kernels.backward import Given, Gradients, backpropagate_shares, new_back_workspace
from zoo.kernels.forward import Timeline, run_shares
from zoo.kernels.lanes import LANES
from zoo.kernels.plan import (
    ABSENT,
    SEGMENT_STEPS,
    Batch,
    aligned,
    new_workspace,
    packed,
    unpacked,
)
from zoo.kernels.threads import in_parallel
from zoo.network.activity import Activity, NetworkState, Run, Spikes
from zoo.network.layout import Layout
from zoo.network.planning import Planned, Request, planned

# Gradients are summed in at most this many fixed shares, so that they are the same
# to the last bit at any thread count.
GRADIENT_SHARES = 16

# Less work than this, in neurons times steps, is done before a second thread has started.
LEAST_WORK_FOR_THREADS = 200_000

_DTYPES = {torch.float32: np.dtype(np.float32), torch.float64: np.dtype(np.float64)}


def can_fuse(layout: Layout, like: Tensor) -> bool:
    return (
        like.device.type == "cpu"
        and like.dtype in _DTYPES
        and all(
            p.is_source or p.neuron.model in NEURON_KERNELS for p in layout.populations.values()
        )
    )


def run_fused(layout: Layout, run: Run) -> Activity:
    _, variables, recent_spikes = run.state
    request = _request(layout, run)
    tables = planned(layout, request)
    nothing = next(iter(run.inputs.values()))[..., :0].detach()
    tensors = (
        _joined([run.inputs[name] for name in request.currents] or [nothing.to(variables)]),
        _joined([run.inputs[name] for name in request.sources] or [nothing]),
        torch.cat([run.currents_pa[name] for name in layout.populations]),
        variables,
        recent_spikes,
        *(run.weights_pa[projection.name] for projection in tables.projections),
    )
    job = _Job(tables, run, bool(request.differentiable), *tensors)
    results = _Differentiable.apply(job, *tensors) if request.differentiable else job.forward()
    counts, variables, recent_spikes = results
    return Activity(
        {name: counts[..., columns] for name, columns in tables.columns.items()},
        job.spikes() if run.record else {},
        NetworkState(run.state.step + run.steps, variables, recent_spikes),
    )


def _request(layout: Layout, run: Run) -> Request:
    _, variables, recent_spikes = run.state
    differentiable = set()
    if torch.is_grad_enabled():
        for name in layout.populations:
            own = [run.currents_pa[name], variables, recent_spikes]
            own += [run.inputs[name]] if name in run.inputs else []
            own += [run.weights_pa[projection.name] for projection in layout.incoming[name]]
            if any(each.requires_grad for each in own):
                differentiable.add(name)
    if differentiable:
        differentiable |= {name for name, incoming in layout.incoming.items() if incoming}
    return Request(
        _DTYPES[variables.dtype],
        tuple(name for name in run.inputs if not layout.populations[name].is_source),
        tuple(name for name in run.inputs if layout.populations[name].is_source),
        run.observed,
        run.noise_keys is not None,
        frozenset(differentiable),
    )


def _joined(inputs: list[Tensor]) -> Tensor:
    return inputs[0] if len(inputs) == 1 else torch.cat(inputs, 2)


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy())


_tensor = torch.from_numpy


class _Job:
    """One batch as NumPy arrays, with what the backward pass needs of the forward one."""

    def __init__(
        self,
        tables: Planned,
        run: Run,
        differentiate: bool,
        currents: Tensor,
        source_spikes: Tensor,
        offsets: Tensor,
        variables: Tensor,
        recent: Tensor,
        *weights: Tensor,
    ) -> None:
        self.tables, self.trials, self.dtype = tables, len(variables), _DTYPES[variables.dtype]
        self.steps, self.bins, self.record = run.steps, run.bins, run.record
        self.width = sum(own.stop - own.start for own in tables.columns.values())
        self.weights = [each.detach().numpy() for each in weights]
        as_bytes = source_spikes.view if source_spikes.dtype == torch.bool else source_spikes.to
        self.batch = Batch(
            packed(self.weights, self.dtype),
            _array(offsets),
            _array(currents),
            _array(as_bytes(torch.uint8)),
            np.zeros(self.trials, np.int64)
            if run.noise_keys is None
            else _array(run.noise_keys.long()),
            _array(run.sample_of_step),
            run.state.step,
            run.bin_steps,
        )
        moments = 1 + max(-(-run.steps // SEGMENT_STEPS) if differentiate else 1, 1)
        self.timeline = Timeline(
            np.empty((moments, *variables.shape), self.dtype),
            np.empty((moments, *recent.shape), np.uint8),
        )
        self.timeline.variables[0] = variables.detach().numpy()
        self.timeline.recent[0] = recent.detach().numpy()
        small = self.trials * run.steps * len(offsets) < LEAST_WORK_FOR_THREADS
        self.threads = 1 if small else torch.get_num_threads()

    def _on_threads(self, tasks: int, take_tasks: Callable[[np.ndarray], Any]) -> list[Any]:
        claimed = np.zeros(1, np.int64)
        return in_parallel(lambda _: take_tasks(claimed), min(tasks, self.threads))

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        plan, timeline = self.tables.plan, self.timeline
        counts = np.zeros((self.trials, self.bins, self.width), self.dtype)
        parts = min(self.tables.most_parts, -(-self.threads // self.trials))

        def take_tasks(claimed: np.ndarray) -> np.ndarray:
            work = new_workspace(plan, self.tables.room, taping=False)
            return run_shares(plan, self.batch, work, claimed, parts, timeline, counts, self.record)

        self.events = self._on_threads(self.trials * parts, take_tasks)
        variables, recent = timeline.variables[-1].copy(), timeline.recent[-1].astype(self.dtype)
        return _tensor(counts), _tensor(variables), _tensor(recent)

    def spikes(self) -> dict[str, Spikes]:
        events = np.concatenate(self.events)
        self.events = []
        events.sort()
        moment, column = np.divmod(events, max(self.width, 1))
        spikes = {}
        for name, own in self.tables.columns.items():
            mine = (column >= own.start) & (column < own.stop)
            trial, step = np.divmod(moment[mine], max(self.steps, 1))
            spikes[name] = Spikes(_tensor(trial), _tensor(step), _tensor(column[mine] - own.start))
        return spikes

    def backward(self, given: Given, for_currents: bool, for_sources: bool) -> list[np.ndarray]:
        plan, batch = self.tables.plan, self.batch
        groups = min(self.trials, GRADIENT_SHARES)
        parts = min(self.tables.most_parts, max(GRADIENT_SHARES // 4 // groups, 1))
        tasks, rows = groups * parts, len(batch.weights)

        def for_each_part(like: np.ndarray, wanted: bool = True) -> np.ndarray:
            return np.zeros((parts, *(like if wanted else like[:, :0]).shape), self.dtype)

        d = Gradients(
            aligned(tasks * rows, self.dtype).reshape(tasks, rows, LANES),
            np.zeros((tasks, len(batch.offsets)), self.dtype),
            for_each_part(batch.currents, for_currents),
            for_each_part(batch.source_spikes, for_sources),
            for_each_part(given.variables),
            for_each_part(given.recent),
        )
        passes_back = plan.projections["transposed_at"] != ABSENT
        transposed = packed(
            [each.T for each, wanted in zip(self.weights, passes_back, strict=True) if wanted],
            self.dtype,
        )

        def take_tasks(claimed: np.ndarray) -> None:
            work = new_workspace(plan, self.tables.room, taping=True)
            back = new_back_workspace(plan, self.tables.room, transposed)
            backpropagate_shares(plan, batch, work, back, claimed, self.timeline, given, d)

        self._on_threads(tasks, take_tasks)
        d = Gradients(*(each[0] if len(each) == 1 else each.sum(0) for each in d))
        weights = unpacked(d.weights, [each.shape for each in self.weights])
        return [d.currents, d.source_spikes, d.offsets, d.variables, d.recent, *weights]


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, job: _Job, *tensors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        context.job = job
        return job.forward()

    @staticmethod
    @once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        _, *wanted = context.needs_input_grad
        found = context.job.backward(Given(*map(_array, gradients)), *wanted[:2])
        pairs = zip(found, wanted, strict=True)
        return None, *(_tensor(each) if want else None for each, want in pairs)
