"""Touch localisation on an electronic skin (Ortone et al. 2026)."""

from typing import Annotated, Self

from pydantic import Field, SerializeAsAny, model_validator

from zoo.encoders import ENCODERS, EncoderSettings, LogEncoding
from zoo.encoders.recalibrated import Recalibrated
from zoo.learning.map_objective import MapLearning
from zoo.models import InputSpec, SpikingModel
from zoo.network import Network
from zoo.neurons import LIF
from zoo.presets.base import INPUT, ModelSettings, Plain
from zoo.readouts import Decoding, MapSettings, SomatotopicMap
from zoo.readouts.skin_map import OUTPUT


class SkinSettings(ModelSettings):
    """Signals -> encoder -> `afferents` -> any graph -> the `output` map -> contacts."""

    left_out_at_default = ("recalibrated",)

    encoder: Annotated[SerializeAsAny[EncoderSettings], ENCODERS.choice("log")] = LogEncoding()
    map: MapSettings = MapSettings()
    decoder: Decoding = Decoding()
    learning: MapLearning = MapLearning()
    snapshot_ms: Annotated[float, Field(gt=0, le=1e5)] = 2000.0  # how long a snapshot is held
    recalibrated: bool = False  # a linear map of the signals comes before the encoder

    @model_validator(mode="after")
    def _afferents_reach_the_output(self) -> Self:
        self.require_neurons(INPUT, OUTPUT)
        if OUTPUT not in self.reached_from(INPUT):
            raise ValueError(f"network.projections has no path from '{INPUT}' to '{OUTPUT}'")
        neuron = self.network.populations[OUTPUT].neuron
        if self.learning.rule == "count" and not isinstance(neuron, LIF):
            raise ValueError(
                f"the count rule is for lif neurons; train {neuron.model} with learning.rule bptt"
            )
        return self

    def assemble(self, sizes: Plain, seed: int = 0) -> SpikingModel:
        encoder, neurons = self.encoder.build(sizes["channels"], seed), sizes["map_neurons"]
        encoder = Recalibrated(encoder) if self.recalibrated else encoder
        graph = self.network.with_sizes({INPUT: encoder.afferents, OUTPUT: neurons})
        inputs = InputSpec(
            rate_hz=sizes.get("rate_hz"),
            snapshot_ms=self.snapshot_ms,
            trained_on_snapshots=bool(sizes.get("snapshots")),
            removes_offset=bool(sizes.get("removes_offset")),
        )
        skin_map = SomatotopicMap(neurons, self.decoder, graph.dt_ms)
        return SpikingModel(encoder, Network(graph, seed), skin_map, inputs)
