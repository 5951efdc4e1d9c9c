"""The artificial afferent of Oddo et al. 2016."""

from pydantic import PositiveFloat

from zoo.encoders.shear import ShearEncoder
from zoo.models import SpikingModel
from zoo.network import Graph, Network, Population
from zoo.neurons import Izhikevich
from zoo.presets.base import INPUT, ModelSettings, Plain

AFFERENT = "texture/afferent.oddo2016"
AFFERENT_PROVENANCE = {  # what `evaluate` runs by default: the paper's protocol
    "config": {"data": {"simulator": {"protocol": "pairs"}}},
    "data": {"name": "gratings_sim", "simulated": True, "fingerprint": ""},
}


class AfferentSettings(ModelSettings):
    """Two opposing channels of a shear sensor drive one Izhikevich neuron (eq. 1 to 5).

    These are the paper's constants. It states no integration step, so 0.1 ms is our choice.
    """

    network: Graph = Graph(
        dt_ms=0.1, populations={INPUT: Population(size=1, neuron=Izhikevich(), train_offsets=False)}
    )
    gain: PositiveFloat = 15_000.0  # K, in pA per volt

    def assemble(self, sizes: Plain, seed: int = 0) -> SpikingModel:
        network = Network(self.network.with_sizes({INPUT: 1}), seed)
        return SpikingModel(ShearEncoder(self.gain), network)
