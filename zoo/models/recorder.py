"""Keep the spikes of a run that is made in blocks."""

from collections.abc import Mapping

import torch

from zoo.network import Spikes


class Recorder:
    """Each block counts its steps from 0. The recorder counts them from the start of the stream."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self._blocks: dict[str, list[Spikes]] = {}

    def add(self, spikes: Mapping[str, Spikes], first_step: int) -> None:
        for name, own in spikes.items() if self.enabled else ():
            self._blocks.setdefault(name, []).append(own._replace(step=own.step + first_step))

    def joined(self) -> dict[str, Spikes]:
        return {
            name: Spikes(*map(torch.cat, zip(*blocks, strict=True)))
            for name, blocks in self._blocks.items()
        }
