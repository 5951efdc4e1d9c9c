"""Learning from spike counts alone (Ortone et al. 2026). No state or spike time is kept."""

from collections.abc import Mapping

import torch
from torch import Tensor

from zoo.network import Network
from zoo.neurons import LIF

SLOPE = 0.002  # m: of the f-I curve, for a neuron that fired in the window
SILENT_COUNT = 0.1  # added to each presynaptic count, so that silent inputs learn too


def poisson_error(counts: Tensor, target: Tensor) -> Tensor:
    """E = PoissonCDF(y; y*) − ½, and zero where y is the median of Poisson(y*)."""
    if not counts.is_cpu:  # to pick entries would make the host wait for the device
        return _poisson_error(counts, target)
    # Nearly all of a map is silent where it should be: there y = 0 is the median.
    error = torch.zeros_like(counts)
    off = ((counts > 0) | (target > 0.69)).nonzero(as_tuple=True)
    error[off] = _poisson_error(counts[off], target[off])
    return error


def _poisson_error(y: Tensor, target: Tensor) -> Tensor:
    mean = target.clamp(min=1e-12)
    at_most_y = torch.special.gammaincc(y + 1, mean)
    below_y = at_most_y - torch.exp(y * mean.log() - mean - torch.lgamma(y + 1))
    return torch.where((below_y < 0.5) & (at_most_y >= 0.5), 0, at_most_y - 0.5)


def count_rule_loss(
    network: Network,
    output: str,
    counts: Mapping[str, Tensor],
    errors: Mapping[str, Tensor],
    inputs_pa: Mapping[str, Tensor],
    leak: float,
) -> Tensor:
    """A scalar whose gradient is the rule's update, so that any optimiser and DDP apply.

    With y the counts in a window, and m_j = SLOPE if j fired, else leak·SLOPE:

        hidden error   E_i = Σ_j m_j τ_ji w_ji E_j
        ∂/∂w_ji        τ_ji Σ_windows m_j (y_i + 0.1) E_j
        ∂/∂I_j         Σ_windows m_j E_j

    τ_ji is τ_ex for a positive weight and τ_in otherwise. An error passes round a loop once.

    Args:
        counts: [..., neuron] for every population; the leading axes list the windows.
        errors: the same, for `output` and any other population with an error of its own.
        inputs_pa: mean input currents in each window, for an encoder that learns.
    """
    graph, weights_pa = network.graph, network.effective_weights_pa()
    error = {name: values.flatten(0, -2) for name, values in errors.items()}
    y = {name: values.detach().flatten(0, -2) for name, values in counts.items()}
    done: set[str] = set()
    terms = []
    for name in graph.receivers_first(output):
        done.add(name)
        neuron = graph.populations[name].neuron
        if name not in error or not isinstance(neuron, LIF):
            continue
        delta = error[name] * (SLOPE * (leak + (1 - leak) * y[name].clamp(max=1)))
        terms.append(delta.sum(0) @ network.offsets_pa[name])
        if name in inputs_pa:
            terms.append((delta * inputs_pa[name].flatten(0, -2)).sum())
        for projection in network.layout.incoming[name]:
            w, source = weights_pa[projection.name], projection.source
            excites = w >= 0 if projection.sign == "free" else projection.sign == "excitatory"
            charge = w * (neuron.tau_in_ms + (neuron.tau_ex_ms - neuron.tau_in_ms) * excites)
            terms.append((charge * ((y[source] + SILENT_COUNT).T @ delta)).sum())
            if source not in done and projection.backpropagate:
                error[source] = error.get(source, 0) + delta @ charge.detach().T
    return torch.stack(terms).sum()
