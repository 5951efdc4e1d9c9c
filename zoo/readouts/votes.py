"""A readout without weights, for a chip whose own output neurons give the answer."""

from typing import Any, ClassVar

from pydantic import PositiveFloat, PositiveInt
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.readouts.base import READOUTS, ReadoutLayout, ReadoutSettings, State
from zoo.readouts.outputs import Classes
from zoo.readouts.rates import Voltages


class VoteSettings(ReadoutSettings):
    kind: str = "votes"
    gain: PositiveFloat = 12.0  # the logit of a neuron that fires in every step
    most_classes: PositiveInt | None = None  # for which the chip has outputs


@READOUTS.add("votes")
class Votes(Voltages):
    """Each class has one neuron, and the one that has fired most wins."""

    settings_type: ClassVar[Any] = VoteSettings

    def __init__(self, settings: Any, layout: ReadoutLayout) -> None:
        classes = len(layout.outputs.names)
        if not isinstance(layout.outputs, Classes) or sum(layout.populations.values()) != classes:
            raise InputError(
                "the readout 'votes' is for classes, and takes one neuron for each: leave out "
                "the size of the population that it reads"
            )
        if classes > (settings.most_classes or classes):
            raise InputError(
                f"the data has {classes} classes, and the chip at most "
                f"{settings.most_classes} outputs (model.readout.most_classes). Merge some "
                "classes, or train general/classifier and export it to C"
            )
        super().__init__(settings, layout)

    def step(self, counts: Tensor, state: State) -> tuple[Tensor, State]:
        rates, state = super().step(counts, state)
        return self.settings.gain * rates, state

    def run(self, counts: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        rates, state = super().run(counts, state)
        return self.settings.gain * rates, state
