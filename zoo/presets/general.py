"""Classes or real values from any sensor. The texture classifier is one of these."""

from abc import abstractmethod
from typing import Annotated, Self

from pydantic import Field, PositiveInt, SerializeAsAny, model_validator

from zoo.encoders import ENCODERS, AdaptingEncoding, EncoderSettings
from zoo.learning.augmentation import Fraction, WindowLearning
from zoo.models import InputSpec, SpikingModel
from zoo.network import Network
from zoo.network.timescale import stretched
from zoo.presets.base import INPUT, ModelSettings, Plain
from zoo.readouts import READOUTS, Classes, ReadoutLayout, ReadoutSettings, Targets
from zoo.readouts.outputs import Outputs
from zoo.readouts.rates import MeanRateSettings, TraceSettings

TRAINED_MOMENTS = 8  # of each window, at which the answer for a whole trial is trained
AnyReadout = SerializeAsAny[ReadoutSettings]


class GeneralSettings(ModelSettings):
    """Signals -> encoder -> `afferents` -> any graph -> a readout of its spikes.

    All three parts are trained together, with surrogate gradients, on random windows of the trials.
    An answer for a whole trial is trained at eight moments of its window, so there is one after
    every sample. A classifier's `confidence` is its softmax probability, faded in over the first
    eighth of a window. It is not calibrated.

    Lags and windows count samples, so the order of events that lie further apart than a window
    cannot be learned. Those of `texture/classifier` were chosen at 36 Hz: for a sensor in the
    kilohertz range, lengthen them or downsample.
    """

    left_out_at_default = ("coarse_trial_samples", "most_averaging")

    encoder: Annotated[SerializeAsAny[EncoderSettings], ENCODERS.choice("adapting")] = (
        AdaptingEncoding()
    )
    learning: WindowLearning = WindowLearning()
    # All of the network's times are stretched alike, until a sample lasts this many steps.
    steps_per_sample: Annotated[int, Field(ge=1, le=1000)] = 1
    snapshot_samples: Annotated[int, Field(ge=1, le=10_000)] = 32  # how long a snapshot is held
    # With one answer a trial: counts are added up, and smooth signals skipped through, as long as
    # a trial keeps about this many samples. None takes every sample.
    coarse_trial_samples: PositiveInt | None = None
    # For EMG and events, the shortest window and the readout's traces are made up to this many
    # times as long. Targets that change slowly get the most.
    most_averaging: PositiveInt = 1
    readout: AnyReadout

    @model_validator(mode="after")
    def _afferents_reach_the_readout(self) -> Self:
        self.require_neurons(INPUT)
        for name in set(self.readout.populations) - self.reached_from(INPUT):
            raise ValueError(f"the readout takes '{name}', to which no path leads from '{INPUT}'")
        return self

    @abstractmethod
    def outputs(self, sizes: Plain) -> Outputs:
        """Return what the readout's estimates stand for."""

    def assemble(self, sizes: Plain, seed: int = 0) -> SpikingModel:
        each, snapshots = self.steps_per_sample, not sizes["rate_hz"]
        given_hz = sizes["rate_hz"] or 1000 / self.network.dt_ms / each
        rate_hz = given_hz / sizes.get("stride", 1)
        encoder = self.encoder.build(sizes["channels"], seed)
        graph = stretched(self.network, 1000 / rate_hz / each / self.network.dt_ms)
        outputs = self.outputs(sizes)
        # A population that is read, and has no size, gets a neuron for each class or target.
        unsized = [name for name in self.readout.populations if not graph.populations[name].size]
        decided = dict.fromkeys(unsized, len(outputs.names)) | {INPUT: encoder.afferents}
        network = Network(graph.with_sizes(decided), seed)
        read = {name: network.layout.sizes[name] for name in self.readout.populations}
        readout = self.readout.build(ReadoutLayout(read, outputs, graph.dt_ms, each))
        inputs = InputSpec(
            rate_hz=given_hz,
            encoder_rate_hz=rate_hz,
            counts=bool(sizes.get("events")),
            snapshot_ms=1000 * self.snapshot_samples / rate_hz if snapshots else None,
            trained_on_snapshots=snapshots,
            removes_offset=bool(sizes.get("removes_offset")),
            trial_s=sizes["trial_samples"] / rate_hz,
        )
        return SpikingModel(encoder, network, readout, inputs)


class ClassLearning(WindowLearning):
    left_out_at_default = (*WindowLearning.left_out_at_default, "class_balance")

    label_smoothing: Fraction = 0.05  # the share of each label that is spread over all classes
    # A trial counts as its class's size to minus this power: at 1, every class counts alike.
    class_balance: Annotated[float, Field(ge=0, le=1)] = 0.0


class ClassifierSettings(GeneralSettings):
    learning: ClassLearning = ClassLearning()
    readout: Annotated[AnyReadout, READOUTS.choice("mean_rates")] = MeanRateSettings()

    def outputs(self, sizes: Plain) -> Classes:
        samples = min(sizes["trial_samples"], self.learning.window_samples(sizes["trial_samples"]))
        usual_steps = self.steps_per_sample * samples
        return Classes(sizes["classes"], usual_steps, usual_steps / TRAINED_MOMENTS)


class RegressorSettings(GeneralSettings):
    readout: Annotated[AnyReadout, READOUTS.choice("traces")] = TraceSettings()

    def outputs(self, sizes: Plain) -> Targets:
        return Targets(**sizes["targets"])
