"""What a model asks of a readout, and the decoder that follows one recording."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from _somatozoo.settings import Registry, Settings
from zoo.network import Activity
from zoo.readouts.outputs import Outputs

READOUTS = Registry("readout", "kind")
State = dict[str, Tensor]  # each is [batch, width]


class ReadoutLayout(NamedTuple):
    """What a readout is built for."""

    populations: Mapping[str, int]  # the sizes of those that it reads, side by side
    outputs: Outputs
    dt_ms: float = 1.0
    bin_steps: int = 1  # it gives an estimate after each bin of this many steps


class ReadoutSettings(Settings):
    """A config's `model.readout` section. `kind` names a registered readout."""

    kind: str
    populations: tuple[str, ...] = Field(default=("output",), min_length=1)  # whose spikes are read

    def build(self, layout: ReadoutLayout) -> "Readout":
        return READOUTS.classes[self.kind](self, layout)


class Readout(nn.Module):
    """Turns spike counts [batch, bin, neuron] into estimates [batch, bin, k].

    A subclass defines `step`, and names what that carries from bin to bin in `state_widths`.
    Exports trace `step`. A subclass may also replace `run` and `at` by faster equivalents.
    """

    settings_type: ClassVar[type[ReadoutSettings]] = ReadoutSettings
    decoder_options: ClassVar[tuple[str, ...]] = ()  # the keywords that `decoder` takes
    reads_spike_times: ClassVar[bool] = False  # whether its decoder wants spikes, and not counts
    # The keys of its tensors in a model's `state_dict`, where they are not under `readout`.
    stored_names: ClassVar[Mapping[str, str]] = {}
    # Whether it filters out a chip's spurious spikes; None if it has no such filter.
    spatial_filter: bool | None = None

    def __init__(self, settings: Any, layout: ReadoutLayout) -> None:
        super().__init__()
        self.settings = settings
        self.populations, self.outputs, self.dt_ms, self.bin_steps = layout
        self.neurons, self.estimates = sum(self.populations.values()), len(self.outputs.names)
        self.state_widths: dict[str, int] = {}

    @property
    def bin_ms(self) -> float:
        return self.bin_steps * self.dt_ms

    def step(self, counts: Tensor, state: State) -> tuple[Tensor, State]:
        """Return the estimates [batch, k] after one bin's counts [batch, neuron], and the state."""
        raise NotImplementedError(f"{type(self).__name__} defines no `step`")

    def as_recorded(self, state: State) -> Tensor | None:
        """Return the record [batch, k] that would end in this state, if `step` gives another."""
        return None

    def resting_state(self, like: Tensor) -> State:
        return {name: like.new_zeros(len(like), width) for name, width in self.state_widths.items()}

    def run(self, counts: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        """Return the estimates after each of one or more bins, and the state after the last."""
        state, estimates = state or self.resting_state(counts), []
        for own in counts.unbind(1):
            estimate, state = self.step(own, state)
            estimates.append(estimate)
        return torch.stack(estimates, 1), state

    def at(self, counts: Tensor, bins: Tensor) -> Tensor:
        """Return the estimates [batch, moment, k] after the first `bins` [batch, moment] bins."""
        return self.run(counts)[0].take_along_dim(bins.long()[..., None] - 1, 1)

    def forward(self, counts: Tensor, bins: Tensor | None = None) -> Tensor:
        """Start from rest, and return the estimates after every bin, or those of `at`."""
        return self.run(counts)[0] if bins is None else self.at(counts, bins)

    def operations(self) -> tuple[float, float, float]:
        """Return its additions for each spike, and multiply-adds for each bin and each answer."""
        return 1, sum(each.numel() for each in self.parameters()), 0

    def side_by_side(self, counts: Mapping[str, Tensor]) -> Tensor:
        """Return the counts of the populations that it reads, as it takes them."""
        return torch.cat([counts[name] for name in self.populations], -1)

    def decoder(self, trial: int = 0, **options: Any) -> "Decoder":
        """Return a decoder for one recording."""
        return CountDecoder(self, trial)


class Decoder:
    """Turns the activity of one recording into records, in chunks of any length."""

    # The recording's seconds in one of the network's. A rate close to the model's is not resampled.
    clock = 1.0

    def begin_chunk(self) -> None:
        """Forget what is kept about the last chunk alone."""

    def read(self, activity: Activity, steps: int) -> list[Any]:
        """Take the network's next `steps` steps, and return the records that they finished."""
        raise NotImplementedError

    @property
    def ongoing(self) -> list[Any]:
        """The records that later samples may still change, as they stand now."""
        raise NotImplementedError

    @property
    def live(self) -> list[Any]:
        """The same records as a robot wants them: a contact lies where its touch is now."""
        return self.ongoing

    def as_exported(self) -> Tensor:
        """Return the latest estimate [k], as an exported model gives it."""
        raise NotImplementedError

    def answer(self, finished: list[Any]) -> Any:
        """Return what a stream's `push` gives after a chunk that finished these records."""
        return finished + self.ongoing


class CountDecoder(Decoder):
    """Runs a readout on each bin's spike counts."""

    def __init__(self, readout: Readout, trial: int) -> None:
        self._readout, self._trial = readout, trial
        self._state: State | None = None
        self._bins = 0
        self._latest: list[Any] = []
        self.begin_chunk()

    def begin_chunk(self) -> None:
        self._estimates = [torch.zeros(0, self._readout.estimates, dtype=torch.float64)]

    @property
    def estimates(self) -> Tensor:
        """The [bin, k] estimates of the last chunk, in their own unit."""
        return torch.cat(self._estimates)

    def read(self, activity: Activity, steps: int) -> list[Any]:
        readout, outputs = self._readout, self._readout.outputs
        counts = readout.side_by_side(activity.counts)
        raw, self._state = readout.run(counts, self._state)
        starts = readout.bin_steps * np.arange(self._bins, self._bins + counts.shape[1])
        self._bins += len(starts)
        # Rounded to the model's precision, so that they do not depend on how a stream is cut.
        raw = raw[0].to(counts).cpu().double()
        estimates = outputs.finished(
            raw, torch.from_numpy(starts + readout.bin_steps)[:, None].double()
        )
        self._estimates.append(estimates)
        starts_s = (starts * readout.dt_ms / 1000 * self.clock).tolist()
        if not outputs.per_trial:
            return outputs.records(self._trial, estimates, starts_s)
        self._latest = outputs.records(self._trial, estimates[-1:], starts_s[-1:])
        return []

    @property
    def ongoing(self) -> list[Any]:
        return self._latest

    def as_exported(self) -> Tensor:
        return self._readout.outputs.exported(self.estimates[-1:])[0]

    def answer(self, finished: list[Any]) -> Any:
        return next(iter(self._latest), None) if self._readout.outputs.per_trial else finished
