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
    """Signals -> encoder -> `afferents` -> any graph -> the `output` map -> contacts.

    The configs depart from Ortone et al. 2026 in these ways:

    - Detection. The paper asks that the map's activity exceed a threshold "steadily". Here that is
      `decoder.confirm_ms`, and an excess that rejects the brief bursts of noise. Both shrink in
      proportion if the training presses last under 700 ms.
    - Training. The configs use Adam with a cosine schedule, add a linear term to the Poisson error,
      and weight rest more and distant neurons less.
    - Multi-touch. One spike lifts a neuron over the paper's threshold, so activity is pooled over
      neighbours first, and a contact lies at the barycentre around its peak. `skin/sf_dir` trains
      on sums of presses in 1 trial of 40. Without them it misses most of three or four contacts.
    - Feedback. The projection from the map to the interneurons is excitatory, as a loop that
      inhibits the map requires, and its weights are capped.
    - Spontaneous firing. In SC-BIO and its three variants, the afferents' offsets are held within
      the published SF-DIR's range, where they fire at rest. Left free, SC-BIO learns to be almost
      silent at rest without any limit.
    """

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
