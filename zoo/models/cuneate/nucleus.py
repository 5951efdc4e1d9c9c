"""The cuneate family's LightningModule."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.encoders import SampleHold
from zoo.encoders.type_two import TypeTwoEncoder
from zoo.evaluation.localisation import LocalisationError
from zoo.evaluation.report import Section
from zoo.learning.calcium import DT_MS, Synapses, respond, torch_threads
from zoo.models.base import Batch, TrialResult, ZooModel
from zoo.models.cuneate.fields import seed_weights
from zoo.models.cuneate.scoring import evaluate, press_start, responses, score
from zoo.models.cuneate.settings import PROJECTION, CuneateSettings
from zoo.models.cuneate.stream import CuneateStream
from zoo.models.inputs import as_signals, as_trials, required_rate
from zoo.models.offset import offset_removed
from zoo.models.skin.calibration import calibrate
from zoo.models.skin.scoring import add_to
from zoo.models.skin.settings import INPUT, OUTPUT
from zoo.models.strength import check_strength
from zoo.network import Graph, Network, Population
from zoo.network.fused import can_fuse
from zoo.neurons import SpikeSource
from zoo.readouts import Contact
from zoo.readouts.centroid import CentroidDecoding, Estimate

log = logging.getLogger(__name__)

_LEAD_STEPS = 10  # a presentation begins this long before its press
_TRACE_EVERY = 10  # presentations
_MEMBRANE = "membrane."  # batch keys that carry the authors' constants


class CuneateNucleus(ZooModel):
    """Signals -> type II `afferents` -> the `output` map of cuneate neurons -> their centroid.

    `synapses` holds the plastic weights. The network's own weights follow from them, and are
    conductances in nS. Wherever signals go in, recorded afferent spikes may go in their place:
    [time, afferent] zeros and ones at 1 kHz.
    """

    family = "cuneate"
    task = "touch localisation, learned without labels"
    settings_type = CuneateSettings
    row_type = Contact
    monitor = ""  # keep the last epoch: to choose the best would take labels
    settings: CuneateSettings

    sensors_mm: Tensor  # [channel, 2]
    centres_mm: Tensor  # [neuron, 2]
    radius_mm: Tensor  # of the seeded receptive fields

    def __init__(
        self, settings: Mapping[str, Any], sizes: Mapping[str, Any], seed: int = 0
    ) -> None:
        super().__init__(settings, sizes, seed)
        self.automatic_optimization = False
        self.constants_from_file = bool(sizes.get("constants_from_file"))
        self.encoder = TypeTwoEncoder(self.settings.encoder, sizes["channels"])
        afferents, neurons = self.encoder.afferents, int(np.prod(self.settings.fields.grid))
        graph = self.settings.network.with_sizes({INPUT: afferents, OUTPUT: neurons})
        self.network = Network(graph, seed).requires_grad_(False)
        # The afferents alone, for learning; and the map behind a source of recorded spikes.
        alone = Graph(dt_ms=DT_MS, populations={INPUT: graph.populations[INPUT]})
        played = graph.populations | {INPUT: Population(size=afferents, neuron=SpikeSource())}
        relay = graph.model_copy(update={"populations": played})
        self._variants = {"afferents": Network(alone), "relay": Network(relay)}
        self.synapses = Synapses(self.settings.plasticity, afferents, neurons)
        self.register_buffer("sensors_mm", torch.zeros(sizes["channels"], 2))
        self.register_buffer("centres_mm", torch.zeros(neurons, 2))
        self.register_buffer("radius_mm", torch.ones(()))
        # Rows of: presentations, each kind of afferent's mean weight, the mean inhibition.
        self.weight_trace: list[list[float]] = []
        self._validation = LocalisationError()

    @classmethod
    def for_data(cls, settings: Mapping[str, Any], batches: Iterable[Batch], seed: int = 0) -> Self:
        first = next(iter(batches))
        if "sensor_positions_mm" not in first:
            raise InputError(
                "the cuneate network builds its receptive fields from where the sensors are, and "
                "this data does not say. Add an array 'sensor_positions_mm' [channel, 2], or "
                "train a skin config, which needs none"
            )
        sensors_mm = first["sensor_positions_mm"][0].double().numpy()
        from_file = any(name.startswith(_MEMBRANE) for name in first)
        sizes = {"channels": len(sensors_mm), "constants_from_file": from_file}
        sizes["removes_offset"] = offset_removed(first)
        model = cls(_with_membrane(settings, first), sizes, seed)
        centres_mm = model.settings.fields.centres_mm(sensors_mm)
        model.sensors_mm.copy_(torch.from_numpy(sensors_mm))
        model.centres_mm.copy_(torch.from_numpy(centres_mm))
        model.radius_mm.fill_(model.settings.fields.radius_mm(sensors_mm))
        if not model.are_spikes(first["signals"]):
            unknown = {"positions_mm": torch.full((1, 1, 2), torch.nan)}
            data = calibrate({**batch, **unknown} for batch in batches)
            model.encoder.fit(data.pressed, data.baseline)
        return model.reseed()

    def reseed(self) -> Self:
        """Go back to the weights before learning, in place."""
        centres_mm, sensors_mm = self.centres_mm.cpu().numpy(), self.sensors_mm.cpu().numpy()
        seeds = torch.from_numpy(seed_weights(centres_mm, sensors_mm, float(self.radius_mm)))
        fresh = Synapses(self.settings.plasticity, *self.synapses.excitatory.shape)
        fresh.excitatory.copy_(seeds.repeat(len(self.settings.encoder.kinds), 1))
        self.synapses.load_state_dict(fresh.state_dict())
        self.weight_trace = []
        self.connect()
        self._trace()
        return self

    def connect(self) -> None:
        """Due after any change to `synapses`."""
        self.network.weights_pa[PROJECTION].copy_(self.settings.synapse_ns * self.synapses.net)

    @property
    def channels(self) -> int:
        return self.encoder.channels

    def hold(self, rate_hz: float) -> SampleHold:
        """A rate of 0 stands for a snapshot, which is held for one presentation."""
        return SampleHold(rate_hz or 1000 / self.settings.plasticity.presentation_ms, DT_MS)

    def are_spikes(self, signals: Tensor) -> bool:
        fits = signals.shape[-1] == self.encoder.afferents != self.channels
        return fits and bool(((signals == 0) | (signals == 1)).all())

    def drive(
        self, signals: Tensor, rate_hz: float, previous: Tensor | None = None
    ) -> tuple[Network, Tensor]:
        """Check [..., time, channel] signals; return the network for them, and its input."""
        signals = signals.to(self.centres_mm)
        if not self.are_spikes(signals):
            self.encoder.check(signals)
            return self.network, self.encoder(signals, rate_hz, previous)
        if rate_hz != 1000 / DT_MS:
            raise InputError(f"afferent spikes must be sampled at 1000 Hz, not {rate_hz:g} Hz")
        return self._variant("relay"), signals

    def _variant(self, name: str) -> Network:
        """A network of another shape, on this one's own weights and offsets."""
        variant = self._variants[name]
        variant.weights_pa, variant.offsets_pa = self.network.weights_pa, self.network.offsets_pa
        variant.backend = self.network.backend
        return variant

    def predict(self, signals: ArrayLike | Tensor, rate_hz: float | None = None) -> list[Contact]:
        """The contacts in a recording [time, channel], or in trials [trial, time, channel]."""
        trials = as_trials(as_signals(signals))
        recording = self.interpret({"trials": trials, "rate_hz": rate_hz})
        results = self.run_trials(recording, range(len(trials)))
        return [contact for result in results for contact in result.rows]

    def track(
        self, signals: ArrayLike | Tensor, rate_hz: float, **windows_ms: float
    ) -> list[Estimate]:
        """The position in sliding windows of `window_ms`, one every `stride_ms`."""
        stream = self.stream(rate_hz, **windows_ms)
        stream.push(signals)
        return stream.estimates

    def stream(self, rate_hz: float, **windows_ms: float) -> CuneateStream:
        decoding = CentroidDecoding.parse(self.settings.decoder.model_dump() | windows_ms)
        return CuneateStream(self, rate_hz, decoding)

    def interpret(self, recording: Mapping[str, Any]) -> dict[str, Any]:
        rate_hz = recording["rate_hz"]
        if rate_hz is None and recording.get("snapshots"):
            rate_hz = 1000 / self.settings.plasticity.presentation_ms
        rate_hz = required_rate(rate_hz)
        check_strength(self.encoder, recording["trials"], self.removes_offset)
        return {"trials": recording["trials"], "rate_hz": rate_hz}

    def run_trials(
        self,
        recording: Mapping[str, Any],
        numbers: Iterable[int],
        *,
        seed: int = 0,
        noise: bool = True,
        record: bool = False,
    ) -> Iterator[TrialResult]:
        """The network has no noise, so `seed` and `noise` change nothing."""
        for trial in numbers:
            stream = CuneateStream(self, recording["rate_hz"], self.settings.decoder, trial, record)
            contacts = stream.push(recording["trials"][trial])
            yield TrialResult(trial, contacts, stream.recorded_spikes())

    def configure_optimizers(self) -> None:  # type: ignore[override]
        if self.trainer.world_size > 1:
            raise InputError(
                "the cuneate network learns from one press after another, so it trains in one "
                "process, which uses all threads; leave trainer.devices at 1"
            )

    def training_step(self, batch: Batch, batch_index: int) -> None:
        rate_hz, lengths = float(batch["rate_hz"][0]), batch["length"].tolist()
        # All threads go to the neurons. PyTorch's own would spin beside them between its calls.
        with torch_threads(1) as threads:
            for signals, load, n in zip(batch["signals"], batch["load"], lengths, strict=True):
                self.present(self._presentation(signals[:n], load[:n], rate_hz), threads)
        self.optimizers().step()  # type: ignore[union-attr]  # there is none; Lightning counts a step

    def _presentation(self, signals: Tensor, load: Tensor, rate_hz: float) -> Tensor:
        """The afferents' [step, afferent] spikes from just before the press."""
        hold = self.hold(rate_hz)
        start = max(hold.steps(press_start(load)) - _LEAD_STEPS, 0)
        stop = start + self.settings.plasticity.presentation_ms
        network, inputs = self.drive(signals, rate_hz)
        if network is not self.network:
            return inputs[start:stop]
        steps = hold.sample_of_step(len(signals))[:stop]
        run = self._variant("afferents")({INPUT: inputs[None]}, sample_of_step=steps, bin_steps=1)
        return run.counts[INPUT][0, start:]

    @torch.no_grad()
    def present(self, spikes: Tensor, threads: int = 1) -> Tensor:
        """Learn from [step, afferent] spikes, and return each cuneate neuron's spike count."""
        network, neuron = self.network, self.settings.neuron
        current_pa = network.offsets_pa[OUTPUT] + network.graph.populations[OUTPUT].bias_pa
        weights_ns = network.effective_weights_pa()[PROJECTION].detach()
        fused = network.backend != "pure" and can_fuse(network.layout, weights_ns)
        response = respond(neuron, weights_ns, current_pa, spikes, fused, threads)
        self.synapses.learn(spikes, response)
        self.connect()

        duration_s = len(spikes) * DT_MS / 1000
        values = {
            f"rate_hz/{INPUT}": spikes.sum(0).mean() / duration_s,
            f"rate_hz/{OUTPUT}": response.counts.mean() / duration_s,
            "train/excitation": self.synapses.excitatory.mean(),
            "train/inhibition": self.synapses.inhibitory.mean(),
        }
        self._epoch_sums = {n: self._epoch_sums.get(n, 0) + value for n, value in values.items()}
        self._epoch_steps += 1
        if self.synapses.presentations % _TRACE_EVERY == 0:
            self._trace()
        return response.counts

    def _trace(self) -> None:
        synapses = self.synapses
        by_kind = synapses.excitatory.reshape(len(self.settings.encoder.kinds), -1).mean(1)
        row = [synapses.presentations, *by_kind, synapses.inhibitory.mean()]
        self.weight_trace.append([float(value) for value in row])

    def on_train_epoch_end(self) -> None:
        if not self._epoch_steps:
            return
        self.log_dict({name: total / self._epoch_steps for name, total in self._epoch_sums.items()})
        if not self._epoch_sums[f"rate_hz/{OUTPUT}"]:
            log.warning("no cuneate neuron fired in training; raise model.encoder.nm_per_unit")

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if not batch["positions_mm"].isnan().all():
            add_to(self._validation, [score(self, each) for each in responses(self, [batch])])

    def on_validation_epoch_end(self) -> None:
        if self._validation.update_called:
            for name, value in self._validation.compute().items():
                self.log(f"val/{name}", value, prog_bar=name == "median_error_mm")
        self._validation.reset()

    def evaluate(
        self, batches: Iterable[Batch], seed: int = 0, noise: bool = True
    ) -> dict[str, Any]:
        return evaluate(self, batches)

    def report(self, data: Any) -> list[Section]:
        from zoo.models.cuneate.report import sections  # Matplotlib is slow to import

        return sections(self, data)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["somatozoo"]["weight_trace"] = self.weight_trace

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.weight_trace = list(checkpoint["somatozoo"]["weight_trace"])


def _with_membrane(settings: Mapping[str, Any], batch: Batch) -> Mapping[str, Any]:
    """The settings, with whatever membrane constants came with the data."""
    given = {
        name.removeprefix(_MEMBRANE): float(values[0])
        for name, values in batch.items()
        if name.startswith(_MEMBRANE)
    }
    if given:
        log.info("the cuneate neuron takes its constants from the data's file")
    merged = CuneateSettings.parse(settings, "model").model_dump(mode="json")
    merged["network"]["populations"][OUTPUT]["neuron"] |= given
    return merged
