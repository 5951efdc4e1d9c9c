"""The fast CPU backend: hands a run to `zoo.kernels`, as one autograd node."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from zoo.kernels import NEURON_KERNELS
from zoo.kernels.backward import Gradients, backpropagate_trial
from zoo.kernels.forward import run_trial
from zoo.kernels.interface import backward_address, forward_address
from zoo.kernels.plan import ABSENT, POPULATION, PROJECTION, SEGMENT_STEPS, Plan, new_workspace
from zoo.kernels.threads import in_parallel
from zoo.network.activity import Activity, NetworkState, Run, Spikes
from zoo.network.layout import Layout, consecutive
from zoo.network.noise import poisson_levels

# Trials are summed in this many fixed groups, so that gradients are the same
# to the last bit at any thread count.
GRADIENT_GROUPS = 16


def can_fuse(layout: Layout, like: Tensor) -> bool:
    return (
        like.device.type == "cpu"
        and like.dtype in (torch.float32, torch.float64)
        and all(each.neuron.model in NEURON_KERNELS for each in layout.populations.values())
    )


def run_fused(layout: Layout, run: Run) -> Activity:
    _, variables, recent_spikes = run.state
    by_target = [projection for each in layout.incoming.values() for projection in each]
    weights = [run.weights_pa[projection.name].flatten() for projection in by_target]
    inputs = list(run.inputs.values())
    tensors = (
        torch.cat([variables.new_zeros(0), *weights]),
        torch.cat([run.currents_pa[name] for name in layout.populations]),
        inputs[0] if len(inputs) == 1 else torch.cat(inputs, 2),
        variables,
        recent_spikes,
    )
    differentiate = torch.is_grad_enabled() and any(each.requires_grad for each in tensors)
    job = _Job(layout, run, *tensors[:3], differentiate)
    if differentiate:
        counts, variables, recent_spikes = _Differentiable.apply(job, *tensors)
    else:
        counts, variables, recent_spikes = job.forward()
    return Activity(
        {name: counts[..., columns] for name, columns in job.columns.items()},
        job.spikes() if run.record else {},
        NetworkState(run.state.step + run.steps, variables, recent_spikes),
    )


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().numpy())


class _Job:
    """One batch as NumPy arrays, with what the backward pass needs of the forward one."""

    def __init__(
        self,
        layout: Layout,
        run: Run,
        weights: Tensor,
        offsets: Tensor,
        inputs: Tensor,
        differentiate: bool,
    ) -> None:
        self.run = run
        self.inputs = _array(inputs)
        self.keys = [0] * len(inputs) if run.noise_keys is None else run.noise_keys.tolist()
        self.columns = consecutive({name: layout.sizes[name] for name in run.observed})
        self.segments = -(-run.steps // SEGMENT_STEPS) if differentiate else 0
        self.plan = _plan(layout, run, weights, offsets, differentiate)

    def forward(self) -> tuple[Tensor, Tensor, Tensor]:
        run, plan, dtype = self.run, self.plan, self.inputs.dtype
        variables = _array(run.state.variables).copy()
        recent = _array(run.state.recent_spikes).astype(np.uint8)
        batch, width = len(variables), sum(own.stop - own.start for own in self.columns.values())
        counts = np.zeros((batch, run.bins, width), dtype)
        self.saved_state = np.empty((batch, self.segments, variables.shape[1]), dtype)
        self.saved_recent = np.empty((batch, self.segments, *recent.shape[1:]), np.uint8)

        def one_trial(trial: int) -> np.ndarray:
            return run_trial(
                plan,
                new_workspace(plan, 1),
                variables[trial],
                recent[trial],
                self.inputs[trial],
                self.keys[trial],
                counts[trial],
                self.saved_state[trial],
                self.saved_recent[trial],
                run.record,
            )

        self.events = in_parallel(one_trial, batch)
        return _tensor(counts), _tensor(variables), _tensor(recent.astype(dtype))

    def spikes(self) -> dict[str, Spikes]:
        trial = np.repeat(np.arange(len(self.events)), [len(each) for each in self.events])
        step, column = np.concatenate(self.events, dtype=np.int64).T
        spikes = {}
        for name, own in self.columns.items():
            mine = (column >= own.start) & (column < own.stop)
            spikes[name] = Spikes(
                *map(_tensor, (trial[mine], step[mine], column[mine] - own.start))
            )
        return spikes

    def backward(
        self, of_counts: Tensor, of_variables: Tensor, of_recent: Tensor, for_inputs: bool
    ) -> tuple[Tensor, ...]:
        plan, batch = self.plan, len(self.inputs)
        groups = min(batch, GRADIENT_GROUPS)
        d_counts = _array(of_counts)
        d_state, d_recent = _array(of_variables).copy(), _array(of_recent).copy()
        d_inputs = np.zeros_like(self.inputs if for_inputs else self.inputs[:, :0])
        d_weights = np.zeros((groups, len(plan.weights)), plan.weights.dtype)
        d_offsets = np.zeros((groups, len(plan.offsets)), plan.offsets.dtype)

        def one_group(group: int) -> None:
            work = new_workspace(plan, SEGMENT_STEPS)
            for trial in range(group, batch, groups):
                own = (d_counts[trial], d_state[trial], d_recent[trial], d_inputs[trial])
                backpropagate_trial(
                    plan,
                    work,
                    self.inputs[trial],
                    self.keys[trial],
                    self.saved_state[trial],
                    self.saved_recent[trial],
                    Gradients(*own, d_weights[group], d_offsets[group]),
                )

        in_parallel(one_group, groups)
        return tuple(
            map(_tensor, (d_weights.sum(0), d_offsets.sum(0), d_inputs, d_state, d_recent))
        )


_tensor = torch.from_numpy


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, job: _Job, *tensors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        context.job = job
        return job.forward()

    @staticmethod
    @once_differentiable
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        _, *wanted = context.needs_input_grad
        found = context.job.backward(*gradients, for_inputs=wanted[2])
        return None, *(each if want else None for each, want in zip(found, wanted, strict=True))


def _plan(layout: Layout, run: Run, weights: Tensor, offsets: Tensor, differentiate: bool) -> Plan:
    """The kernels' tables for this run."""
    graph, names, dtype = layout.graph, list(layout.populations), _array(offsets).dtype
    input_columns = consecutive({name: layout.sizes[name] for name in run.inputs})
    count_columns = consecutive({name: layout.sizes[name] for name in run.observed})
    state_is_differentiable = (
        run.state.variables.requires_grad or run.state.recent_spikes.requires_grad
    )
    constants: list[float] = []
    projections: list[tuple[int, int, int, bool]] = []
    populations = []
    tape_width = weights_at = 0
    for name, population in layout.populations.items():
        size, kernel = layout.sizes[name], NEURON_KERNELS[population.neuron.model]
        carries_gradient = differentiate and (
            state_is_differentiable
            or bool(layout.incoming[name])
            or run.currents_pa[name].requires_grad
            or (name in run.inputs and run.inputs[name].requires_grad)
        )
        noise = population.noise if run.noise_keys is not None else None
        fields = {
            "neurons": size,
            "neurons_at": layout.neurons[name].start,
            "state_at": layout.variables[name].start,
            "constants_at": len(constants),
            "tape_at": tape_width,
            "input_at": input_columns[name].start if name in input_columns else ABSENT,
            "counts_at": count_columns[name].start if name in count_columns else ABSENT,
            "projections_at": len(projections),
            "projections": len(layout.incoming[name]),
            "forward": forward_address(kernel, dtype),
            "backward": backward_address(kernel, dtype) if carries_gradient else ABSENT,
            "noisy": noise is not None,
            "noise_levels": poisson_levels(noise.rate_hz * graph.dt_ms / 1000 if noise else 0.0),
        }
        populations.append(tuple(fields[field] for field in POPULATION.names or ()))
        constants += kernel.constants(population.neuron, graph.dt_ms)
        tape_width += kernel.tape_rows * size
        for projection in layout.incoming[name]:
            source = projection.source
            delay = graph.delay_steps(projection)
            projections.append((names.index(source), delay, weights_at, projection.backpropagate))
            weights_at += layout.sizes[source] * size
    return Plan(
        np.array(populations, POPULATION),
        np.array(projections, PROJECTION),
        np.array(constants, dtype),
        np.array([p.noise.weight_pa if p.noise else 0 for p in layout.populations.values()], dtype),
        _array(weights),
        _array(offsets),
        _array(run.sample_of_step),
        run.state.step,
        run.bin_steps,
        layout.history,
        run.state.variables.shape[1],
        tape_width,
    )
