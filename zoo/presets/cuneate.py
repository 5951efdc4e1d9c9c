"""A map of the skin, learned without labels (da Costa et al. 2025)."""

import math
from typing import Self

from pydantic import PositiveFloat, model_validator

from zoo.encoders.type_two import TypeTwoEncoding
from zoo.learning.calcium import DT_MS, Plasticity
from zoo.learning.optimisation import Optimisation
from zoo.models import InputSpec, SpikingModel
from zoo.network import Network
from zoo.neurons import Cuneate
from zoo.presets.base import INPUT, ModelSettings, Plain
from zoo.presets.cuneate_fields import Fields
from zoo.readouts.centroid import CentroidDecoding, CentroidMap
from zoo.readouts.skin_map import OUTPUT

PROJECTION = f"{INPUT}->{OUTPUT}"


class CuneateSettings(ModelSettings):
    """Signals -> type II `afferents` -> the `output` map of cuneate neurons -> their centroid."""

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

    def assemble(self, sizes: Plain, seed: int = 0) -> SpikingModel:
        encoder, neurons = self.encoder.build(sizes["channels"]), math.prod(self.fields.grid)
        graph = self.network.with_sizes({INPUT: encoder.afferents, OUTPUT: neurons})
        inputs = InputSpec(
            rate_hz=sizes.get("rate_hz"),
            snapshot_ms=self.plasticity.presentation_ms,
            removes_offset=bool(sizes.get("removes_offset")),
        )
        network = Network(graph, seed).requires_grad_(False)
        return SpikingModel(encoder, network, CentroidMap(neurons, self.decoder, DT_MS), inputs)
