"""A chip in the place of a model's network, so that the model's own code runs and scores it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.dynapse.chip import Chip, Events
from zoo.dynapse.netlist import Label, Netlist
from zoo.dynapse.relays import RELAYS
from zoo.network import Activity, Network, NetworkState, Spikes
from zoo.network.layout import consecutive

# A chip cannot be paused. To carry on a run, this much of the earlier input is played again.
_HISTORY_US = 500_000


class HelperNetwork(Network):
    """Made many times in a deployment, so it does not log its engine."""

    def _announce(self, engine: str) -> None:
        pass


class ChipState(NamedTuple):
    step: int
    of_inputs: NetworkState
    history: list[Events]


class ChipNetwork(Network):
    """The input populations run in software, and their spikes are played to the chip.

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
        self._spans = consecutive(dict(sorted(sizes.items(), key=lambda s: s[0] not in outside)))
        self._labels = [Label(name, k) for name in self._spans for k in range(sizes[name])]
        self.configure(netlist)
        populations = {n: each for n, each in self.graph.populations.items() if n in outside}
        graph = self.graph.model_copy(update={"populations": populations, "projections": ()})
        self.inputs = HelperNetwork(graph)
        for name, offsets_pa in self.inputs.offsets_pa.items():
            offsets_pa.data = self.offsets_pa[name].data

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
        _, sent, own_state = self.inputs(
            inputs, own_state, sample_of_step=sample_of_step, noise_keys=noise_keys, record=True
        )
        batch, steps = len(own_state.variables), own_state.step - first_step
        if self.on_noise:
            self.on_noise(None if noise_keys is None else int(noise_keys.sum()) + first_step)
        received, history = self._play(sent, batch, steps, state.history if state else None)

        bin_steps = bin_steps or max(steps, 1)
        counts, spikes = {}, {}
        for name in self.graph.populations if observe is None else observe:
            span = self._spans[name]
            if name in sent:
                trial, step, neuron = (each.numpy() for each in sent[name])
            else:
                trial, step, number = received[
                    :, (received[2] >= span.start) & (received[2] < span.stop)
                ]
                neuron = number - span.start
            shape = batch, -(-steps // bin_steps), span.stop - span.start
            where = (trial * shape[1] + step // bin_steps) * shape[2] + neuron
            binned = np.bincount(where, minlength=int(np.prod(shape))).astype(np.float32)
            counts[name] = torch.from_numpy(binned.reshape(shape))
            if record:
                order = np.lexsort((neuron, step, trial))
                spikes[name] = Spikes(*(torch.from_numpy(x[order]) for x in (trial, step, neuron)))
        new_state: Any = ChipState(own_state.step, own_state, history)
        return Activity(counts, spikes, new_state)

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
