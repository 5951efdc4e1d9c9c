"""The compiled step of `zoo.neurons.Cuba`: the same operations in the same order."""

import numpy as np

from zoo.kernels.functions import surrogate
from zoo.kernels.interface import CONTRACT, inlined, part
from zoo.kernels.lanes import Lanes, where
from zoo.kernels.neuron import NeuronKernel
from zoo.neurons import Cuba


def constants(neuron: Cuba, dt_ms: float) -> tuple[float, ...]:
    return (
        dt_ms / neuron.capacitance_pf,
        neuron.leak_ns,
        dt_ms / neuron.tau_syn_ms,
        1 - dt_ms / neuron.tau_syn_ms,
        neuron.threshold_mv,
        neuron.rest_mv,
        neuron.surrogate_width_mv,
    )


@inlined
def step(
    constants: np.ndarray, state: Lanes, current_pa: Lanes, excitation: Lanes, inhibition: Lanes
) -> tuple[Lanes, ...]:
    mv_per_pa, leak, share, keep, threshold, rest, _ = constants
    v_mv, i_pa = state
    i_pa = keep * i_pa + share * current_pa + (excitation - inhibition)
    v_mv += mv_per_pa * (leak * (rest - v_mv) + i_pa)
    fired = v_mv > threshold
    return fired, (where(fired, 0, v_mv), i_pa), (v_mv,)


@part(forceinline=True, fastmath=CONTRACT)
def step_back(
    constants: np.ndarray, tape: Lanes, d_spikes: Lanes, d_state: Lanes
) -> tuple[Lanes, ...]:
    mv_per_pa, leak, share, keep, threshold, _, width = constants
    (v_mv,), (d_v, d_i) = tape, d_state
    d_v = d_spikes * surrogate(v_mv - threshold, width) + where(v_mv > threshold, 0, d_v)
    d_i += mv_per_pa * d_v
    return (d_v - leak * mv_per_pa * d_v, keep * d_i), share * d_i, d_i, -d_i


KERNEL = NeuronKernel(constants, variables=2, tape_rows=1, step=step, step_back=step_back)
