"""From a trained network to a design for the chip.

- Inputs become spike generators. Each other spiking population gets cores of its own. An `li`
  population stays in software, and is tuned with the readout.
- Neurons of any model are run to find the line that fits their firing rate. `leaky` and `adlif`
  neurons, and those with their own constants, each get the line that they followed on training
  data. `export` has no data, and warns. Neurons with like offsets share a core and its bias.
- Weights become counts of a large and a small step for each sign: NMDA and AMPA, GABA_B and GABA_A.
  A neuron with over 64 inputs keeps the 52 that drive it most.
- Delays and adaptation are dropped. The skin map's synapses are slowed to 16 and 12 ms.
"""

import logging
from collections.abc import Collection, Mapping
from typing import Literal

import numpy as np

from _somatozoo.errors import InputError, suggestion
from zoo.dynapse.chip_network import integrators
from zoo.dynapse.circuit import MEASURED, Circuit, CoreSettings, threshold_range_hz
from zoo.dynapse.design import Design, Layer, compensation
from zoo.dynapse.hardware import CAM_ENTRIES, CORES, NEURONS_PER_CORE, UNUSED
from zoo.dynapse.placement import allot_neurons
from zoo.dynapse.response import fit_lines, measure_response, typical
from zoo.dynapse.rounding import choose_efficacies, prune
from zoo.network import Graph, Network
from zoo.network.layout import consecutive
from zoo.network.timescale import stretched

Scheme = Literal["counts", "2bit"]

_NOTICEABLE_DELAY_MS = 5.0
_STEADY_MODELS = "lif", "cuba", "adexp", "izhikevich"  # what a constant current shows of them holds

log = logging.getLogger(__name__)


def lower(
    network: Network,
    inputs: Collection[str] = (),
    scheme: Scheme = "counts",
    rates_hz: Mapping[str, np.ndarray] | None = None,
    masks: Mapping[str, np.ndarray] | None = None,
    gains: Mapping[str, float] | None = None,
    taus_ms: Mapping[str, tuple[float, float]] | None = None,
    *,
    circuit: Circuit = MEASURED,
    relays: bool = True,
    windows_hz: Mapping[str, np.ndarray] | None = None,
) -> Design:
    """A design whose `netlist()` passes the validator, or an InputError that names the limit.

    Args:
        inputs: the populations that get input currents. They stay off the chip, as spike
            generators, and so does every spike source.
        scheme: "2bit" allows one CAM entry for each connection, and "counts" any number.
        rates_hz: each neuron's typical rate, by population. It decides what is pruned.
        masks: for projections that are not all-to-all, the [source, target] synapses that exist.
        gains: for some populations, how many times faster they are to fire than in the model.
        taus_ms: for some populations, excitatory and inhibitory time constants in place of the
            model's. A spike's charge stays the same.
        circuit: for which the biases are chosen, such as a `Calibration`'s.
        relays: whether an input for several chips passes through relay neurons on one.
        windows_hz: each population's [window, neuron] rates on data. With them, a neuron that
            resonates, bursts or has constants of its own is lowered by what it did there.
    """
    graph, sizes = network.graph, network.layout.sizes
    for name in set(inputs) - sizes.keys():
        raise InputError(f"there is no population '{name}'. {suggestion(name, sizes)}")
    if scheme not in ("counts", "2bit"):
        raise InputError(f"the scheme must be 'counts' or '2bit', not {scheme!r}")
    outside = {n: sizes[n] for n, p in graph.populations.items() if p.is_source or n in inputs}
    inside = {
        n: sizes[n] for n in graph.receivers_first() if n not in (*outside, *integrators(graph))
    }
    for name in set(integrators(graph)) & outside.keys():
        raise InputError(
            f"population '{name}' takes the input and never spikes, and the chip takes only "
            "spikes. Give it a spiking neuron"
        )
    _check_projections(graph, outside, inside)
    targets = {
        n: {p.target for p in graph.projections if p.source == n} & inside.keys() for n in inside
    }
    pools = allot_neurons(inside, targets)

    design = Design(outside, {}, np.zeros(CORES), CAM_ENTRIES if scheme == "counts" else 1, circuit)
    spans = consecutive(outside | inside)
    rates = np.concatenate([rates_hz[n] if rates_hz else np.ones(sizes[n]) for n in spans])
    rates = np.maximum(rates, 0.1 * rates.mean() or 1).astype(float)  # silent so far is not useless
    gain = np.concatenate([np.full(sizes[n], (gains or {}).get(n, 1.0)) for n in spans])
    seen_hz = np.concatenate([windows_hz[name] for name in spans], 1) if windows_hz else None
    for name, pool in pools.items():
        layer = _lower_layer(
            network, name, design, pool, spans, rates * gain, gain, masks or {}, seen_hz
        )
        if taus_ms and name in taus_ms:
            layer.core = layer.core._replace(tau_ex_ms=taus_ms[name][0], tau_in_ms=taus_ms[name][1])
        design.layers[name] = layer
    if relays:
        design.add_relays()
    design.netlist()  # refuses inputs for which no spike generator is left
    return design


def slowed(network: Network, factor: float) -> Network:
    """Return a copy whose steps last `factor` times as long, with the same spikes step for step."""
    slower = Network(stretched(network.graph, factor))
    slower.load_state_dict(
        {
            key: factor * x if key.endswith(("_ms", "_pf")) and ".initial_" in key else x
            for key, x in network.state_dict().items()
        }
    )
    return slower


def _check_projections(graph: Graph, outside: Collection[str], inside: Collection[str]) -> None:
    if not inside:
        raise InputError(
            f"population '{next(iter(outside))}' and all others are inputs or never spike, and a "
            "netlist needs at least 1 neuron. Add a population for them to project to"
        )
    for projection in graph.projections:
        if projection.target in outside:
            raise InputError(
                f"population '{projection.target}' is an input, and a spike generator has at most "
                f"0 synapses. Remove the projection {projection.name}"
            )
        delay_ms = projection.max_delay_ms or projection.delay_ms
        if delay_ms > max(_NOTICEABLE_DELAY_MS, graph.dt_ms) and projection.target in inside:
            log.warning(
                "%s: the chip has no delays, so its %g ms are dropped",
                *(projection.name, delay_ms),
            )


def _lower_layer(
    network: Network,
    name: str,
    design: Design,
    pool: np.ndarray,
    spans: Mapping[str, slice],
    rates_hz: np.ndarray,
    gains: np.ndarray,
    masks: Mapping[str, np.ndarray],
    seen_hz: np.ndarray | None,
) -> Layer:
    """Also sets the thresholds of the layer's cores."""
    population, size = typical(network, name), network.layout.sizes[name]
    response = measure_response(name, population, network.graph.dt_ms)
    offsets_pa = network.offsets_pa[name].detach().cpu().double().numpy()
    senders, trainable, direct, weights_pa, may_excite, may_inhibit = _inputs(
        network, name, spans, masks
    )
    if not (np.isfinite(weights_pa).all() and np.isfinite(offsets_pa).all()):
        raise InputError(f"population '{name}' has weights or offsets that are not finite; retrain")
    neuron = network.graph.populations[name].neuron
    if neuron.model in _STEADY_MODELS and not neuron.own_constants:
        seen_hz = None
    elif seen_hz is None and neuron.own_constants:
        log.warning(
            "%s: each neuron has its own %s, and without data all are lowered as the median one. "
            "`somatozoo deploy` fits each to what it does on the training data",
            *(name, ", ".join(neuron.own_constants)),
        )
    if seen_hz is not None:
        drive_hz = seen_hz[:, senders] @ (weights_pa * response.per_pa(weights_pa, direct)).T
        response = fit_lines(response, offsets_pa, drive_hz, seen_hz[:, spans[name]])
    gain = gains[spans[name].start]
    wanted_hz = gain * (np.ravel(response.threshold_hz) - response.hz_per_pa * offsets_pa)
    per_pa = response.per_pa(weights_pa, direct)
    weights, rates_hz = weights_pa * per_pa * gain / gains[senders], rates_hz[senders]

    # Neurons with like offsets share a core, whose bias is their mean.
    def constant(key: str, default: float, low: float, high: float) -> float:
        return float(np.clip(getattr(population.neuron, key, default), low, high))

    # A model with long steps fires slowly, and can have the longer periods of the public sets.
    refractory_ms = constant("refractory_ms", 1, float(np.clip(network.graph.dt_ms / 4, 1, 10)), 10)
    addresses = np.empty(size, np.int64)
    addresses[np.argsort(wanted_hz, kind="stable")] = pool[:size]
    cores = addresses // NEURONS_PER_CORE
    for core in np.unique(cores):
        highest_hz = threshold_range_hz(refractory_ms)[1]
        design.thresholds_hz[core] = min(wanted_hz[cores == core].mean(), highest_hz)
    if seen_hz is None:
        weights *= compensation(wanted_hz, design.thresholds_hz[cores])[:, None]
    else:  # such thresholds lie too far apart for a factor, so the mean input makes up for them
        mean_hz = np.abs(weights) * seen_hz[:, senders].mean(0) * gains[senders]
        lack_hz = design.thresholds_hz[cores] - wanted_hz
        shares = lack_hz / np.maximum(mean_hz.sum(1), 1e-9)
        weights += shares.clip(-1, 1)[:, None] * np.abs(weights)

    unpruned, crowded = weights.copy(), (may_excite | may_inhibit).sum(1) > CAM_ENTRIES
    if crowded.any():
        weights[crowded] = prune(weights[crowded], rates_hz)
        kept = ~crowded[:, None] | (weights != 0)
        may_excite, may_inhibit = may_excite & kept, may_inhibit & kept
        log.info("%s: pruned %d neurons with over %d inputs", name, crowded.sum(), CAM_ENTRIES)
    efficacies = choose_efficacies(weights, rates_hz, design.most_entries)
    taus_ms = constant("tau_ex_ms", 8, 1, 200), constant("tau_in_ms", 4, 1, 200)
    if direct.size and direct.all():
        # The chip's membrane is quick, so its synapses take over much of the model's memory.
        memory_ms = constant("tau_synapse_ms", 0, 0, 200) + constant("tau_ms", 0, 0, 400) / 2
        taus_ms = (float(np.clip(memory_ms, min(2 * network.graph.dt_ms, 200), 200)),) * 2
    return Layer(
        senders=senders,
        sender_rates_hz=rates_hz,
        trainable=trainable,
        may_excite=may_excite,
        may_inhibit=may_inhibit,
        model_thresholds_hz=wanted_hz,
        core=CoreSettings(0.0, efficacies, *taus_ms, refractory_ms),
        response=response,
        unpruned=unpruned,
        pool=pool,
        weights=weights,
        addresses=addresses,
        excess_hz=np.zeros(size),
        strengths=np.ones((size, 4)),
        slots=np.full((size, CAM_ENTRIES), UNUSED),
    )


def _inputs(
    network: Network, name: str, spans: Mapping[str, slice], masks: Mapping[str, np.ndarray]
) -> list[np.ndarray]:
    """All projections onto a population, side by side: each input's number and whether it
    learns and is direct, then [neuron, input] weights in pA and whether they may be positive and
    negative."""
    nothing = np.zeros((network.layout.sizes[name], 0), bool)
    none = nothing[0]
    parts = [(none.astype(np.int64), none, none, nothing.astype(float), nothing, nothing)]
    for projection in network.layout.incoming[name]:
        weights_pa = network.effective_weights_pa()[projection.name].detach().cpu().numpy().T
        exists = np.asarray(masks.get(projection.name, np.ones_like(weights_pa.T, bool))).T
        span = spans[projection.source]
        parts.append(
            (
                np.arange(span.start, span.stop),
                np.full(weights_pa.shape[1], projection.train_weights),
                np.full(weights_pa.shape[1], network.graph.is_direct(projection)),
                weights_pa * exists,
                exists & (projection.sign != "inhibitory"),
                exists & (projection.sign != "excitatory"),
            )
        )
    return [np.ascontiguousarray(np.concatenate(part, -1)) for part in zip(*parts, strict=True)]
