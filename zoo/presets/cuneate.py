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
    """Signals -> type II `afferents` -> the `output` map of cuneate neurons -> their centroid.

    Each sensor has four SAII afferents, which see the size of its signal, and two FAII, which see
    the size of its change. Sensors within a neuron's field start at weights of 1/distance, rescaled
    to 0.2 to 1, and the others at 0. A synapse grows if its own calcium coincides with cell calcium
    above a threshold, which rises with the cell's summed weight. One inhibitory weight for each
    cell moves its rate towards a set point.

    Each training press is presented once, from 10 ms before the force reaches half its peak. The
    last epoch is kept, so labels do not choose the weights either. There is no noise, and the
    number of threads changes no result. A contact lies at the centroid of its spikes.

    Where the paper and its code differ, we follow the code:

    - Afferents take one Euler step of 0.1 for each ms, ten times slower than usual.
    - FAII sees the difference of 100 Hz samples. The paper resamples first.
    - There is no interneuron: one weight is subtracted from every synapse.
    - A spike at weight 1 gives 230 nS / 126. The paper does not divide.
    - Influx raises calcium, and so does each spike. The paper has the opposite sign, and no reset.
    - Local calcium is scaled by 21.3 ms, not 21.
    - The gain K falls from 200 to 20 as the weight grows. The paper's is constant.
    - Homeostasis counts spikes, not the calcium channels' firing.

    These choices are ours:

    - FAII sees the change since the last sample, as a stream cannot look ahead.
    - Steps are fixed, and the mean calcium is a mean over time. The authors' adaptive solver
      averages over its own points, which crowd around spikes.
    - The synaptic pulse is not cut off at 20 ms. It then needs one state variable, and is 0.3 %
      larger.
    - V stays above −150 mV, because net inhibition is a negative conductance.
    - Seeds are rescaled for each neuron. One scale for all was worse on validation presses.
    - Distances run along the unrolled skin, and regions are circles. The code projects on a plane,
      and takes rectangles.
    """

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
