"""The part of an ONNX export that differs between families: encoder, readout and test sample."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch

from _somatozoo.errors import InputError
from zoo.encoders import SampleHold
from zoo.export.onnx_contacts import CentroidStep, ContactStep
from zoo.export.onnx_state import Clock, PackedState, Variables, arange
from zoo.export.symbolic import Symbol, cat
from zoo.models import (
    CuneateNucleus,
    ForceDecoder,
    SkinLocaliser,
    TextureAfferent,
    TextureClassifier,
    ZooModel,
)
from zoo.models.cuneate.stream import CuneateStream
from zoo.models.force.stream import Frames
from zoo.models.skin.stream import SkinStream
from zoo.models.texture.stream import SAME_RATE, TextureStream
from zoo.network import Spikes
from zoo.readouts.force import FRAME_MS

# (each population's spikes, the step's number, what is carried) -> the estimate
Readout = Callable[[Variables, Symbol, Variables], Symbol]

_SAMPLE_STEPS = 1500


def _from_first_sample(signals: Symbol, clock: Clock, state: PackedState, channels: int) -> Symbol:
    """The signals minus the first sample of their stream."""
    stored = state.add("offset", channels, torch.float32)
    state.variables["offset"] = offset = clock.at_start.where(signals[..., :1, :].sum(1), stored)
    return signals - offset.apply("Unsqueeze", [1])


class Family(ABC):
    takes: ClassVar[str] = "the sensor's signals, in the unit of the training data"
    gives: ClassVar[str]

    def __init__(self, model: Any, rate_hz: float) -> None:
        self.model, self.rate_hz = model, rate_hz
        self.hold = SampleHold(rate_hz, model.network.graph.dt_ms)

    @classmethod
    def own_rate_hz(cls, model: Any) -> float | None:
        """The input's rate, if the model knows it."""
        return None

    @property
    def channel_names(self) -> list[str]:
        return [str(channel) for channel in range(self.model.channels)]

    @property
    @abstractmethod
    def columns(self) -> Sequence[str]:
        """Of the estimate."""

    def encode(
        self, signals: Symbol, clock: Clock, state: PackedState
    ) -> tuple[Symbol, Symbol, Symbol]:
        """The network's input [batch, sample, neuron], the first step, and each step's sample."""
        return self.model.encoder(signals), *clock.steps(self.hold)

    @abstractmethod
    def readout(self, state: PackedState) -> Readout: ...

    @abstractmethod
    def sample(self, random: np.random.Generator) -> np.ndarray:
        """Made-up [time, channel] input that makes the model fire."""

    @abstractmethod
    def reference(self, signals: np.ndarray) -> tuple[dict[str, Spikes], np.ndarray]:
        """The model's own noise-free spikes for [time, channel], and its last estimate."""

    @property
    def _samples(self) -> int:
        return math.ceil(_SAMPLE_STEPS / self.hold.steps_per_sample)


class Skin(Family):
    gives = "the contact in progress, or NaN"
    columns = ContactStep.columns

    @classmethod
    def own_rate_hz(cls, model: Any) -> float | None:
        return 1000 / model.settings.snapshot_ms if model.trained_on_snapshots else None

    def encode(
        self, signals: Symbol, clock: Clock, state: PackedState
    ) -> tuple[Symbol, Symbol, Symbol]:
        if self.model.removes_offset:
            signals = _from_first_sample(signals, clock, state, self.model.channels)
        return super().encode(signals, clock, state)

    def readout(self, state: PackedState) -> Readout:
        model = self.model
        contact = ContactStep(model.settings.decoder, model.map, model.network.graph.dt_ms, state)
        return lambda spikes, step, carried: contact(spikes["output"], step, carried)

    def sample(self, random: np.random.Generator) -> np.ndarray:
        encoder, load = self.model.encoder, np.linspace(1, 0, self._samples, endpoint=False)[::-1]
        pattern = 0.5 * float(encoder.largest) * random.uniform(-1, 1, encoder.channels) ** 5
        return encoder.baseline.numpy() + np.sqrt(load)[:, None] * pattern

    def reference(self, signals: np.ndarray) -> tuple[dict[str, Spikes], np.ndarray]:
        stream = self._stream()
        stream.push(signals)
        estimate = stream.touching[0][1:] if stream.touching else [math.nan] * len(self.columns)
        return stream.recorded_spikes(), np.array(estimate)

    def _stream(self) -> SkinStream | CuneateStream:
        return SkinStream(self.model, self.rate_hz, 0, False, False, record=True)


class Cuneate(Skin):
    @classmethod
    def own_rate_hz(cls, model: Any) -> None:
        return None

    def encode(
        self, signals: Symbol, clock: Clock, state: PackedState
    ) -> tuple[Symbol, Symbol, Symbol]:
        if self.model.removes_offset:
            signals = _from_first_sample(signals, clock, state, self.model.channels)
        stored = state.add("previous", self.model.channels, torch.float32).apply("Unsqueeze", [1])
        previous = clock.at_start.where(signals[..., :1, :].sum(1, True), stored)
        state.variables["previous"] = cat([previous, signals], 1)[..., -1, :]
        return self.model.encoder(signals, self.rate_hz, previous), *clock.steps(self.hold)

    def readout(self, state: PackedState) -> Readout:
        model, dt_ms = self.model, self.model.network.graph.dt_ms
        contact = CentroidStep(model.settings.decoder, model.centres_mm, dt_ms, state)
        return lambda spikes, step, carried: contact(spikes["output"], step, carried)

    def _stream(self) -> CuneateStream:
        return CuneateStream(self.model, self.rate_hz, self.model.settings.decoder, record=True)


class Force(Family):
    takes = "each motor unit's spike count in each step"
    gives = f"each finger's force in %MVC, renewed every {FRAME_MS} ms"

    def __init__(self, model: Any, rate_hz: float) -> None:
        super().__init__(model, rate_hz)
        if self.hold.steps_per_sample != 1:
            raise InputError(
                f"in ONNX this model takes spike counts at {self.own_rate_hz(model):g} Hz, "
                "one row a step; leave --rate-hz out"
            )

    @classmethod
    def own_rate_hz(cls, model: Any) -> float:
        return 1000 / model.network.graph.dt_ms

    @property
    def channel_names(self) -> list[str]:
        return self.model.unit_ids

    @property
    def columns(self) -> Sequence[str]:
        return self.model.fingers

    def encode(
        self, signals: Symbol, clock: Clock, state: PackedState
    ) -> tuple[Symbol, Symbol, Symbol]:
        return signals, *clock.steps(self.hold)

    def readout(self, state: PackedState) -> Readout:
        model, readout, fingers = self.model, self.model.readout, len(self.model.fingers)
        neurons, frame_steps = model.settings.readout.neurons, model.settings.frame_steps
        finger_of_neuron = torch.eye(fingers).repeat_interleave(neurons, 0)
        for name in model.directions:
            state.add(f"{name}.count", fingers, torch.float32)
            state.add(f"{name}.rate_hz", fingers, torch.float32)

        def force(spikes: Variables, step: Symbol, carried: Variables) -> Symbol:
            frame_ends, rates_hz = ((step + 1) % frame_steps).eq(0), {}
            for name in model.directions:
                count = carried[f"{name}.count"] + spikes[name] @ finger_of_neuron
                before_hz, raw_hz = carried[f"{name}.rate_hz"], count / neurons * (1000 / FRAME_MS)
                after_hz = (1 - readout.decay) * raw_hz + readout.decay * before_hz
                rates_hz[name] = carried[f"{name}.rate_hz"] = frame_ends.where(after_hz, before_hz)
                carried[f"{name}.count"] = frame_ends.where(0, count)
            return readout.force_pct_mvc(rates_hz)

        return force

    def sample(self, random: np.random.Generator) -> np.ndarray:
        shape = 40 * self.model.settings.frame_steps, self.model.channels
        return random.poisson(random.uniform(5, 25, shape[1]) / self.rate_hz, shape)

    def reference(self, signals: np.ndarray) -> tuple[dict[str, Spikes], np.ndarray]:
        frames = Frames(self.model, 0, 0, False, record=True)
        force = frames.advance(torch.from_numpy(signals))
        return frames.spikes, force[-1]


class Texture(Family):
    gives = "each class's probability, from all samples so far"

    @classmethod
    def own_rate_hz(cls, model: Any) -> float:
        return model.rate_hz

    @property
    def columns(self) -> Sequence[str]:
        return self.model.classes

    def encode(
        self, signals: Symbol, clock: Clock, state: PackedState
    ) -> tuple[Symbol, Symbol, Symbol]:
        model, encoder, batch = self.model, self.model.encoder, signals.size(0)
        channels, each = model.channels, model.settings.steps_per_sample
        if model.removes_offset:
            signals = _from_first_sample(signals, clock, state, channels)
        same = math.isclose(self.rate_hz, model.rate_hz, rel_tol=SAME_RATE)
        resample = SampleHold(model.rate_hz if same else self.rate_hz, 1000 / model.rate_hz)
        first, taken = clock.steps(resample)
        samples = signals[..., taken, :].double()
        past = state.add("past", encoder.memory * channels).reshape(batch, encoder.memory, channels)
        past = clock.at_start.where(samples[..., :1, :].sum(1, True), past)
        known = cat([past, samples], 1)
        state.variables["past"] = known[..., -encoder.memory :, :].flatten(-2)
        steps = arange(0, taken.size(0) * each)
        return encoder(encoder.features(known)), first * each, steps // each

    def readout(self, state: PackedState) -> Readout:
        model = self.model
        state.add("counts", len(model.readout.weights))

        def classify(spikes: Variables, step: Symbol, carried: Variables) -> Symbol:
            carried["counts"] += cat([spikes[n] for n in model.settings.readout.populations], 1)
            return model.logits(carried["counts"], (step + 1).double()).apply("Softmax")

        return classify

    def sample(self, random: np.random.Generator) -> np.ndarray:
        encoder = self.model.encoder
        spread = encoder.scale[1].nan_to_num(posinf=0).numpy()
        noise = random.normal(size=(math.ceil(self._samples / 5), encoder.channels))
        return encoder.baseline.numpy() + spread * noise

    def reference(self, signals: np.ndarray) -> tuple[dict[str, Spikes], np.ndarray]:
        stream = TextureStream(self.model, self.rate_hz, 0, False, record=True, check_range=False)
        logits = stream.trace(signals)[-1]
        return stream.recorded_spikes(), logits.softmax(0).numpy()


class Afferent(Family):
    takes = "two opposing channels of a shear sensor, in volts"
    gives = "1 in a step with a spike"
    columns = ("spike",)

    def encode(
        self, signals: Symbol, clock: Clock, state: PackedState
    ) -> tuple[Symbol, Symbol, Symbol]:
        currents_pa = self.model.currents_pa(signals.double()).to(torch.float32)
        return currents_pa.apply("Unsqueeze", [2]), *clock.steps(self.hold)

    def readout(self, state: PackedState) -> Readout:
        return lambda spikes, step, carried: spikes["afferents"]

    def sample(self, random: np.random.Generator) -> np.ndarray:
        return random.uniform(0, 1, (5 * self._samples, 2)) * [40, 10] / self.model.settings.gain

    def reference(self, signals: np.ndarray) -> tuple[dict[str, Spikes], np.ndarray]:
        steps = self.model.stream(self.rate_hz).spike_steps(signals)
        fired_last = self.hold.steps(len(signals)) - 1 in steps
        return {"afferents": Spikes(0 * steps, steps, 0 * steps)}, np.array([float(fired_last)])


_FAMILIES: dict[type[ZooModel], type[Family]] = {
    SkinLocaliser: Skin,
    CuneateNucleus: Cuneate,
    ForceDecoder: Force,
    TextureClassifier: Texture,
    TextureAfferent: Afferent,
}


def family_of(model: ZooModel) -> type[Family]:
    if type(model) not in _FAMILIES:
        raise InputError(f"{model.family} models cannot be exported to ONNX")
    return _FAMILIES[type(model)]
