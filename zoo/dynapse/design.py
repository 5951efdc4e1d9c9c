"""A lowered network: real-valued shadow weights and their places, from which netlists are made."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from _somatozoo.errors import InputError
from zoo.dynapse.biases import Biases
from zoo.dynapse.circuit import LONGEST_MEMBRANE_MS, MEASURED, Circuit, CoreSettings, set_core
from zoo.dynapse.hardware import CAM_ENTRIES, CORES, NEURONS_PER_CORE, TAGS, UNUSED
from zoo.dynapse.netlist import Label, Netlist
from zoo.dynapse.placement import allot_generators
from zoo.dynapse.relays import relay_addresses, with_relays
from zoo.dynapse.response import Response
from zoo.dynapse.rounding import SMALL, count_entries, fill_slots

OFF_CHIP = "off chip "  # in front of such a name, where it stands among those of populations

_TYPICAL_HZ = 25.0
_SETTLING_TAUS = 4  # after so many of its slowest time constant, a network counts as at rest


@dataclass
class Layer:
    """A population on the chip. Weights and thresholds are as in `response`."""

    senders: np.ndarray  # [input], numbered as in the netlist
    sender_rates_hz: np.ndarray  # [input]
    trainable: np.ndarray  # [input]
    may_excite: np.ndarray  # [neuron, input]
    may_inhibit: np.ndarray  # [neuron, input]
    model_thresholds_hz: np.ndarray  # [neuron]
    core: CoreSettings  # what its cores share; their thresholds are in the design
    response: Response  # of the model's neurons
    unpruned: np.ndarray  # [neuron, input]: the weights as they were lowered, with every input
    pool: np.ndarray  # the addresses that it may use
    # What matching and fine-tuning change.
    weights: np.ndarray  # [neuron, input]
    addresses: np.ndarray  # [neuron]
    excess_hz: np.ndarray  # [neuron]: its threshold, less that of its core
    strengths: np.ndarray  # [neuron, type]: its efficacies, over those of its core
    slots: np.ndarray  # [neuron, 64]: 4·sender + type

    @property
    def cores(self) -> np.ndarray:
        return self.addresses // NEURONS_PER_CORE

    @property
    def efficacies(self) -> np.ndarray:
        return self.core.efficacies * self.strengths


_CHANGING = ("weights", "addresses", "excess_hz", "strengths", "slots")


@dataclass
class Design:
    inputs: dict[str, int]  # the populations that stay off the chip, and their sizes
    layers: dict[str, Layer]  # each before those that project to it, as far as loops allow
    thresholds_hz: np.ndarray  # [core]
    most_entries: int  # for one connection
    circuit: Circuit = MEASURED  # for which the biases are chosen
    # The address of the neuron that passes on each generator's spikes, if they have such.
    relays: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    # The trained weights that hear the chip's spikes in software, by their names in the model.
    off_chip: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def sizes(self) -> dict[str, int]:
        """Of all populations, in the order of the netlist's senders."""
        return self.inputs | {name: len(layer.weights) for name, layer in self.layers.items()}

    @property
    def cores(self) -> list[int]:
        """Those that its netlists may use."""
        pools = [layer.pool for layer in self.layers.values()]
        return np.unique(np.concatenate([*pools, self.relays]) // NEURONS_PER_CORE).tolist()

    def counts(self, name: str, dither: np.ndarray | float = 0.0) -> np.ndarray:
        """[neuron, input, type]. A dither uniform in ±½ makes the rounding stochastic."""
        layer = self.layers[name]
        weights, efficacies = layer.weights, layer.efficacies
        step = np.where(weights < 0, efficacies[:, SMALL[1], None], efficacies[:, SMALL[0], None])
        shaken = np.sign(weights) * np.maximum(np.abs(weights) + dither * step, 0)
        rates_hz = layer.sender_rates_hz
        return count_entries(shaken, efficacies, rates_hz, self.most_entries, CAM_ENTRIES)

    def netlist(self, random: np.random.Generator | None = None) -> Netlist:
        """With a generator, weights are rounded stochastically; else to the nearest."""
        for name, layer in self.layers.items():
            dither = random.uniform(-0.5, 0.5, layer.weights.shape) if random else 0.0
            fill_slots(layer.slots, self.counts(name, dither), layer.senders)
        slots = np.concatenate([layer.slots for layer in self.layers.values()])
        addresses = np.concatenate([layer.addresses for layer in self.layers.values()])
        input_tags = self.relays % TAGS if len(self.relays) else self._generator_tags()
        tags, used = np.concatenate([input_tags, addresses % TAGS]), slots != UNUSED
        # Routes lead only to cores that listen, since each broadcast costs energy.
        reaches = np.zeros((len(tags), CORES), bool)
        reaches[slots[used] // 4, (addresses // NEURONS_PER_CORE)[np.nonzero(used)[0]]] = True
        labels = [Label(name, k) for name, size in self.sizes.items() for k in range(size)]
        biases = Biases()
        for layer in self.layers.values():
            for core in np.unique(layer.cores):
                settings = layer.core._replace(threshold_hz=self.thresholds_hz[core])
                set_core(biases, core, settings, self.circuit)
        taus_ms = [max(x.core.tau_ex_ms, x.core.tau_in_ms) for x in self.layers.values()]
        netlist = Netlist(
            inputs=labels[: len(input_tags)],
            input_tags=input_tags,
            neurons=labels[len(input_tags) :],
            addresses=addresses,
            cam_tags=np.where(used, tags[slots // 4], UNUSED),
            cam_types=np.where(used, slots % 4, 0),
            reaches=reaches,
            biases=biases,
            circuit=self.circuit.name,
            calibrated=self.circuit.calibrated,
            settling_us=round(1000 * _SETTLING_TAUS * max(LONGEST_MEMBRANE_MS, *taus_ms)),
        )
        return with_relays(netlist, self.relays, self.circuit) if len(self.relays) else netlist

    def add_relays(self) -> None:
        """Pass an input for several chips through neurons on one, if there is room for them."""
        layers, generators = self.layers.values(), sum(self.inputs.values())
        driven = [x.pool // NEURONS_PER_CORE for x in layers if (x.senders < generators).any()]
        with suppress(InputError):
            # Matching may move a neuron anywhere in its pool, so all of those tags are avoided.
            tags = self._generator_tags({name: x.pool for name, x in self.layers.items()})
            self.relays = relay_addresses(tags, np.array(self.cores), np.concatenate([[], *driven]))

    def _generator_tags(self, pools: Mapping[str, np.ndarray] | None = None) -> np.ndarray:
        generators, layers = sum(self.inputs.values()), self.layers
        owner = np.repeat(list(self.sizes), list(self.sizes.values()))
        addresses = np.concatenate([layer.addresses for layer in layers.values()])
        taken = dict.fromkeys(self.inputs, np.zeros(0, np.int64))
        for layer in layers.values():
            heard = layer.senders[(layer.may_excite | layer.may_inhibit).any(0)]
            neurons = heard[heard >= generators]
            places = [addresses[neurons - generators]]
            places += [pools[name] for name in set(owner[neurons].tolist())] if pools else []
            for name in set(owner[heard[heard < generators]].tolist()):
                taken[name] = np.concatenate([taken[name], np.concatenate(places) % TAGS])
        return allot_generators(self.inputs, taken)

    def state(self) -> dict[str, np.ndarray]:
        """A copy of all that changes after lowering."""
        off_chip = {f"{OFF_CHIP}{name}": each.copy() for name, each in self.off_chip.items()}
        return (
            off_chip
            | {"thresholds_hz": self.thresholds_hz.copy()}
            | {
                f"{name}.{key}": getattr(layer, key).copy()
                for name, layer in self.layers.items()
                for key in _CHANGING
            }
        )

    def restore(self, state: dict[str, np.ndarray]) -> None:
        self.thresholds_hz = state["thresholds_hz"].copy()
        self.off_chip = {n: state.get(f"{OFF_CHIP}{n}", x).copy() for n, x in self.off_chip.items()}
        for name, layer in self.layers.items():
            for key in _CHANGING:
                setattr(layer, key, state[f"{name}.{key}"].copy())


def compensation(meant_hz: np.ndarray, actual_hz: np.ndarray) -> np.ndarray:
    """The factor on a neuron's weights that makes up for another threshold, at a typical rate."""
    return np.clip(1 + (actual_hz - meant_hz) / (np.maximum(meant_hz, 0) + _TYPICAL_HZ), 0.3, 3)
