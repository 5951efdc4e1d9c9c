"""One update made by several processes, equal to that of one process on the same total batch.

Each process reads its own trials. What depends on the batch as a whole, such as random draws and
medians, each then works out alike for the whole batch, and runs the network on its shard of it.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
import torch.distributed as distributed
from torch import Tensor


class Shard(NamedTuple):
    """A process's rows of the whole batch, and the factors that suit DDP's mean over processes."""

    rows: slice
    of_sum: float  # times a sum over these rows, for the sum over the batch
    of_mean: float  # times a mean over these rows, for the mean over the batch


class Processes(NamedTuple):
    rank: int = 0
    number: int = 1

    def shard(self, trials: int) -> Shard:
        """Return this process's part of a batch. Left without a trial, it runs the last in vain."""
        if self.rank >= trials:
            return Shard(slice(trials - 1, trials), 0.0, 0.0)
        own = len(range(self.rank, trials, self.number))
        return Shard(slice(self.rank, trials, self.number), self.number, self.number * own / trials)

    def whole_batch(self, batch: Mapping[str, Tensor], names: Sequence[str]) -> dict[str, Tensor]:
        """Return `trial` and these entries of all processes' batches, as one would read them."""
        own = {name: batch[name] for name in ("trial", *names)}
        if self.number == 1:
            return own
        parts = self.gather(own)
        whole = {name: torch.stack([each[name] for each in parts], 1).flatten(0, 1) for name in own}
        numbers = whole["trial"].tolist()
        while len(numbers) > 1 and numbers[-1] == numbers[-2]:  # the sampler's fill
            numbers.pop()
        return {name: values[: len(numbers)] for name, values in whole.items()}

    def gather(self, value: Any) -> list[Any]:
        """Return each process's value, by rank. It goes from host to host, so no GPU waits."""
        if self.number == 1:
            return [value]
        values: list[Any] = [None] * self.number
        distributed.all_gather_object(values, value, _host_group(distributed.group.WORLD))
        return values

    def mean(self, values: Tensor) -> Tensor:
        values = values.detach()
        if self.number > 1:
            values = values / self.number
            distributed.all_reduce(values)
        return values


@functools.lru_cache(maxsize=1)
def _gloo_beside(world: Any) -> Any:
    return distributed.new_group(backend="gloo")


def _host_group(world: Any) -> Any:
    return world if distributed.get_backend() == "gloo" else _gloo_beside(world)
