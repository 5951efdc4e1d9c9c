"""The `model` section of a cuneate config."""

from typing import Self

from pydantic import PositiveFloat, model_validator

from zoo.encoders.type_two import TypeTwoEncoding
from zoo.learning.calcium import DT_MS, Plasticity
from zoo.learning.optimisation import Optimisation
from zoo.models.base import ModelSettings
from zoo.models.cuneate.fields import Fields
from zoo.models.skin.settings import INPUT, OUTPUT
from zoo.neurons import Cuneate
from zoo.readouts.centroid import CentroidDecoding

PROJECTION = f"{INPUT}->{OUTPUT}"


class CuneateSettings(ModelSettings):
    encoder: TypeTwoEncoding = TypeTwoEncoding()
    fields: Fields = Fields()
    synapse_ns: PositiveFloat = 230 / 126  # the conductance that one spike opens at weight 1
    plasticity: Plasticity = Plasticity()
    decoder: CentroidDecoding = CentroidDecoding()

    @property
    def neuron(self) -> Cuneate:
        neuron = self.network.populations[OUTPUT].neuron
        if not isinstance(neuron, Cuneate):
            raise ValueError(f"network.populations.{OUTPUT}.neuron.model must be 'cuneate'")
        return neuron

    @model_validator(mode="after")
    def _is_what_the_rules_are_for(self) -> Self:
        graph = self.network
        wiring = [(each.name, each.delay_ms, each.sign) for each in graph.projections]
        if set(graph.populations) != {INPUT, OUTPUT} or wiring != [(PROJECTION, 0, "free")]:
            raise ValueError(
                f"network must be '{INPUT}' and '{OUTPUT}', joined by one projection of free "
                "sign with delay_ms 0"
            )
        if graph.dt_ms != DT_MS:
            raise ValueError(
                f"network.dt_ms must be {DT_MS:g}. The cuneate neuron takes finer steps of its "
                f"own: substep_ms, now {self.neuron.substep_ms:g}"
            )
        if graph.populations[INPUT].is_source or any(p.noise for p in graph.populations.values()):
            raise ValueError("the cuneate network takes neither noise nor a spike source")
        if self.optimisation != Optimisation():
            raise ValueError("the cuneate network has no optimiser; see the `plasticity` section")
        self.neuron.check_step(graph.dt_ms)
        return self
