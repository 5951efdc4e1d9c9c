"""All that an ONNX model carries from chunk to chunk, as one array."""

from typing import Any

import torch

from zoo.encoders import SampleHold
from zoo.export.symbolic import Symbol, cat

Variables = dict[str, Symbol]  # each is [batch, width]


class PackedState:
    """[batch, size] in float64. It holds departures from rest, so zeros start a stream."""

    def __init__(self, packed: Symbol) -> None:
        self._packed, self.size = packed, 0
        self._rests: dict[str, Any] = {}
        self.variables: Variables = {}  # replace an item to update it

    def add(
        self, name: str, width: int, dtype: torch.dtype = torch.float64, rest: Any = 0.0
    ) -> Symbol:
        self._rests[name] = rest = torch.as_tensor(rest, dtype=dtype).detach().double()
        self.variables[name] = (self._packed[..., self.size : self.size + width] + rest).to(dtype)
        self.size += width
        return self.variables[name]

    def pack(self) -> Symbol:
        return cat([x.double() - self._rests[name] for name, x in self.variables.items()], 1)


class Clock:
    """Where a chunk lies in its stream. The streams of a batch keep time together."""

    def __init__(self, state: PackedState, signals: Symbol) -> None:
        received = state.add("samples", 1, torch.int64)
        self._before, self._samples = received[..., 0, 0], signals.size(1)
        self.at_start = self._before.eq(0)
        state.variables["samples"] = received + self._samples

    def steps(self, hold: SampleHold) -> tuple[Symbol, Symbol]:
        """The chunk's first step, and `hold.sample_of_step` for the chunk."""
        steps, samples = hold.steps_per_sample.as_integer_ratio()
        first, stop = (
            (count * steps + samples - 1) // samples
            for count in (self._before, self._before + self._samples)
        )
        return first, arange(first, stop) * samples // steps - self._before


def arange(start: Any, stop: Symbol) -> Symbol:
    return stop.tape.op("Range", [start, stop, 1], torch.int64)
