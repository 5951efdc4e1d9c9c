"""The order of the training trials, and each process's share of them."""

import math
from collections.abc import Iterator, Sized

import torch
import torch.distributed
from torch.utils.data import DistributedSampler


class Passes:
    """Counts the passes over a datamodule's training trials, through any of its loaders."""

    begun = 0


class Shuffled(DistributedSampler):
    """An order that depends on the seed and the epoch alone.

    Until it is told an epoch, as in a user's own loop, each pass takes the next one in `passes`.

    With `divided`, it is dealt out to the processes in turn, so that their batches together are
    the batch of a single process. All must make the same number of steps, so the last trial is
    repeated to complete the last round; the models know such repeats, and do not count them.

    It is a DistributedSampler so that Lightning leaves it in place, and tells it the epoch.
    """

    def __init__(self, trials: Sized, seed: int, passes: Passes, divided: bool = True) -> None:
        super().__init__(trials, num_replicas=1, rank=0, seed=seed << 16)  # type: ignore[arg-type]
        self._passes: Passes | None = passes
        self._divided = divided

    def set_epoch(self, epoch: int) -> None:
        self.epoch, self._passes = epoch, None

    def _place(self) -> tuple[int, int]:
        """Looked up late: a loader may be made before the processes meet, or used after."""
        if (
            self._divided
            and torch.distributed.is_available()
            and torch.distributed.is_initialized()
        ):
            return torch.distributed.get_rank(), torch.distributed.get_world_size()
        return 0, 1

    def __len__(self) -> int:
        return math.ceil(self.total_size / self._place()[1])

    def __iter__(self) -> Iterator[int]:
        rank, processes = self._place()
        if self._passes is not None:
            self.epoch = self._passes.begun
            self._passes.begun += 1
        order: list[int] = list(super().__iter__())
        order += order[-1:] * (-len(order) % processes)
        yield from order[rank::processes]
