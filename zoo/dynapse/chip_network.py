"""A chip in the place of a model's network, so that the model's own code runs and scores it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.dynapse.chip import Chip, Events
from zoo.dynapse.netlist import Label, Netlist
from zoo.dynapse.relays import RELAYS
from zoo.network import Activity, Graph, Network, NetworkState, Population, Spikes
from zoo.network.layout import consecutive
from zoo.neurons import SpikeSource

# A chip cannot be paused. To carry on a run, this much of the earlier input is played again.
_HISTORY_US = 500_000


def integrators(graph: Graph) -> list[str]:
    """Return the populations that give a voltage. They stay off the chip, and hear its spikes."""
    return [name for name, each in graph.populations.items() if not each.neuron.spikes]


class HelperNetwork(Network):
    """Made many times in a deployment, so it does not log its engine."""

    def _announce(self, engine: str) -> None:
        pass


class ChipState(NamedTuple):
    step: int
    of_inputs: NetworkState
    history: list[Events]
    of_integrators: NetworkState | None


class ChipNetwork(Network):
    """The input populations run in software, and their spikes are played to the chip.

    Integrators run in software too, on the spikes that come back.
    The chip is given `slowdown` times as long as the network's steps last.
    `on_noise`, if set, is told before each run a number that stands for its noise, or None.
    """

    def __init__(self, network: Network, chip: Chip, netlist: Netlist, slowdown: float = 1) -> None:
        super().__init__(network.graph)
        self.load_state_dict(network.state_dict())
        self.masks = network.masks
        self.on_noise: Callable[[int | None], None] | None = None
        self._chip, self._slowdown, sizes = chip, slowdown, self.layout.sizes
        outside = {label.population for label in netlist.inputs}
        spiking = {name: sizes[name] for name in sizes if name not in integrators(self.graph)}
        self._spans = consecutive(dict(sorted(spiking.items(), key=lambda s: s[0] not in outside)))
        self._labels = [Label(name, k) for name in self._spans for k in range(sizes[name])]
        self.configure(netlist)
        # In a dict, so that their parameters, which are this network's, are not listed twice.
        self._parts = {"inputs": self._part(outside)}
        if integrators(self.graph):
            self._parts["integrators"] = self._part(integrators(self.graph))

    def _part(self, names: Collection[str]) -> Network:
        """These populations alone, with a spike source for each other one that they hear."""
        graph, sizes = self.graph, self.layout.sizes
        projections = tuple(each for each in graph.projections if each.target in names)
        populations = {
            each.source: Population(size=sizes[each.source], neuron=SpikeSource())
            for each in projections
        } | {name: each for name, each in graph.populations.items() if name in names}
        part = HelperNetwork(
            graph.model_copy(update={"populations": populations, "projections": projections})
        )
        for name in names:
            part.offsets_pa[name] = self.offsets_pa[name]
        for each in projections:
            part.weights_pa[each.name] = self.weights_pa[each.name]
        for name in list(part.constants):
            part.constants[name] = self.constants[name]
        return part

    def played(self, name: str) -> Network:
        raise InputError(
            f"on a chip, '{name}' takes signals, and not recorded spikes in their place"
        )

    def configure(self, netlist: Netlist) -> None:
        number_of = {label: number for number, label in enumerate(self._labels)}
        senders = {label for label in netlist.senders if label.population != RELAYS}
        for label in sorted(number_of.keys() ^ senders)[:1]:
            raise InputError(f"only one of the model and the netlist has the neuron {label}")
        self._numbers = np.array([number_of.get(label, -1) for label in netlist.neurons])
        self._generators = np.argsort([number_of[label] for label in netlist.inputs])
        self._chip.configure(netlist)

    @torch.no_grad()
    def forward(
        self,
        inputs: Mapping[str, Tensor],
        state: Any = None,
        *,
        sample_of_step: Tensor | None = None,
        noise_keys: Tensor | None = None,
        bin_steps: int | None = None,
        observe: Sequence[str] | None = None,
        record: bool = False,
    ) -> Activity:
        first_step, own_state = (state.step, state.of_inputs) if state else (0, None)
        _, sent, own_state = self._parts["inputs"](
            inputs, own_state, sample_of_step=sample_of_step, noise_keys=noise_keys, record=True
        )
        batch, steps = len(own_state.variables), own_state.step - first_step
        if self.on_noise:
            self.on_noise(None if noise_keys is None else int(noise_keys.sum()) + first_step)
        received, history = self._play(sent, batch, steps, state.history if state else None)

        def events(name: str) -> list[np.ndarray]:
            if name in sent:
                return [each.numpy() for each in sent[name]]
            span = self._spans[name]
            trial, step, number = received[
                :, (received[2] >= span.start) & (received[2] < span.stop)
            ]
            return [trial, step, number - span.start]

        def binned(name: str, width: int) -> Tensor:
            (trial, step, neuron), shape = (
                events(name),
                (batch, -(-steps // width), self.layout.sizes[name]),
            )
            where = (trial * shape[1] + step // width) * shape[2] + neuron
            return torch.from_numpy(
                np.bincount(where, minlength=int(np.prod(shape))).astype(np.float32).reshape(shape)
            )

        bin_steps, voltages, after_state = bin_steps or max(steps, 1), {}, None
        if after := self._parts.get("integrators"):
            self._heard = {n: binned(n, 1) for n in after.graph.populations if n in self._spans}
            voltages, _, after_state = after(
                self._heard, state and state.of_integrators, bin_steps=bin_steps
            )
        counts, spikes = {}, {}
        for name in self.graph.populations if observe is None else observe:
            counts[name] = binned(name, bin_steps) if name in self._spans else voltages[name]
            if record and name in self._spans:
                order = np.lexsort((own := events(name))[::-1])
                spikes[name] = Spikes(*(torch.from_numpy(each[order]) for each in own))
        new_state: Any = ChipState(own_state.step, own_state, history, after_state)
        return Activity(counts, spikes, new_state)

    def pass_back(self, errors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Take the last run's [batch, bin, neuron] errors of some integrators.

        Returns the errors of the counts that they heard, and leaves their own weights a gradient.
        """
        after, (batch, steps, _) = (
            self._parts["integrators"],
            next(iter(self._heard.values())).shape,
        )
        bin_steps = -(-steps // next(iter(errors.values())).shape[1])
        # Spikes have no gradient, but a current that is added to theirs has.
        currents = {
            n: torch.zeros(batch, steps, x.shape[2], requires_grad=True) for n, x in errors.items()
        }
        with torch.enable_grad():
            voltages = after(self._heard | currents, bin_steps=bin_steps).counts
            torch.autograd.backward([voltages[name] for name in errors], list(errors.values()))
        found: dict[str, Tensor] = {}
        for each in (each for each in after.graph.projections if each.target in errors):
            by_step = currents[each.target].grad @ self.weights_pa[each.name].detach().T
            by_bin = torch.nn.functional.avg_pool1d(by_step.mT, bin_steps, ceil_mode=True).mT
            found[each.source] = found.get(each.source, 0) + by_bin
        return found

    def _play(
        self, sent: Mapping[str, Spikes], batch: int, steps: int, history: list[Events] | None
    ) -> tuple[np.ndarray, list[Events]]:
        """The chip's spikes as rows of (trial, step, neuron's number), and the new history."""
        step_us = 1000 * self.graph.dt_ms * self._slowdown
        trial, step, number = np.concatenate(
            [np.stack([t, s, n + self._spans[name].start]) for name, (t, s, n) in sent.items()], 1
        )
        order = np.lexsort((step, trial))
        nothing = np.zeros(0, np.int64)
        history = history or [Events(nothing, nothing, 0)] * batch
        lead_us, stimuli = history[0].duration_us, []
        ends = np.searchsorted(trial[order], np.arange(1, batch))
        for before, own in zip(history, np.split(order, ends), strict=True):
            time_us = lead_us + np.round(step[own] * step_us).astype(np.int64)
            stimuli.append(
                Events(
                    np.concatenate([before.time_us, time_us]),
                    np.concatenate([before.unit, self._generators[number[own]]]),
                    lead_us + round(steps * step_us),
                )
            )
        received = []
        for row, response in enumerate(self._chip.play(stimuli)):
            time_us, neuron, _ = _after(response, lead_us)
            at = np.minimum(time_us // step_us, steps - 1).astype(np.int64)
            received.append(np.stack([np.full_like(at, row), at, self._numbers[neuron]]))
        recent = [_after(each, max(each.duration_us - _HISTORY_US, 0)) for each in stimuli]
        return np.concatenate(received, 1), recent


def _after(events: Events, start_us: int) -> Events:
    first = np.searchsorted(events.time_us, start_us)
    return Events(
        events.time_us[first:] - start_us, events.unit[first:], events.duration_us - start_us
    )
