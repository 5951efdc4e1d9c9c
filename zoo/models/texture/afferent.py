"""The artificial afferent of Oddo et al. 2016."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from pydantic import PositiveFloat
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.encoders import SampleHold
from zoo.evaluation.bursts import firing
from zoo.evaluation.psychophysics import Observer, r_squared
from zoo.evaluation.report import Section
from zoo.models.base import Batch, ModelSettings, TrialResult, ZooModel
from zoo.models.inputs import required_rate
from zoo.models.texture.settings import INPUT
from zoo.models.texture.signals import as_recording, as_samples, unpadded
from zoo.network import Graph, Network, NetworkState, Population, Spikes
from zoo.neurons import Izhikevich

_PIECE_STEPS = 1_000_000  # bounds the memory of a long chunk
# Over a hundred times what a ridge gives.
_IMPLAUSIBLE_PA = 2000.0


class AfferentSettings(ModelSettings):
    """The paper's constants. It states no integration step, so 0.1 ms is our choice."""

    network: Graph = Graph(
        dt_ms=0.1, populations={INPUT: Population(size=1, neuron=Izhikevich(), train_offsets=False)}
    )
    gain: PositiveFloat = 15_000.0  # K, in pA per volt


class Spike(NamedTuple):
    trial: int
    time_s: float


class Responses(NamedTuple):
    """To simulated gratings. Each array is [trial, slide]."""

    periods_mm: np.ndarray
    inter_burst_interval_s: np.ndarray
    spikes_per_burst: np.ndarray
    rate_hz: np.ndarray
    times_s: list[np.ndarray]  # each trial's spikes

    @property
    def truth(self) -> np.ndarray:
        """For pairs: 1 if the first half is coarser, −1 if it is finer, and else 0."""
        return np.sign(first_minus_second(self.periods_mm)).astype(int)


def first_minus_second(values: np.ndarray) -> np.ndarray:
    return values[:, 0] - values[:, 1]


class AfferentStream:
    """`push` chunks [time, (S+, S−)] of any length; each returns its new spikes."""

    def __init__(self, model: "TextureAfferent", rate_hz: float, trial: int = 0) -> None:
        self._model, self._trial = model, trial
        self._hold = SampleHold(rate_hz, model.network.graph.dt_ms)
        self._received = 0
        self._state: NetworkState | None = None

    def push(self, chunk: ArrayLike | Tensor) -> list[Spike]:
        return self.as_records(self.spike_steps(chunk))

    def as_records(self, steps: Tensor) -> list[Spike]:
        dt_ms = self._model.network.graph.dt_ms
        return [Spike(self._trial, step * dt_ms / 1000) for step in steps.tolist()]

    @torch.no_grad()
    def spike_steps(self, chunk: ArrayLike | Tensor) -> Tensor:
        """Like `push`, but in steps since the stream began."""
        currents_pa = self._model.currents_pa(as_samples(chunk, 2))
        if (currents_pa > _IMPLAUSIBLE_PA).any():
            sample = int(currents_pa.argmax())
            raise InputError(
                f"at sample {self._received + sample} (from 0) the channels differ by "
                f"{float(currents_pa[sample]) / self._model.settings.gain:.3g}, where a ridge "
                "gives about 0.001. Are they in volts, and without offsets?"
            )
        found = [torch.zeros(0, dtype=torch.int64)]
        for piece in currents_pa.split(max(int(_PIECE_STEPS / self._hold.steps_per_sample), 1)):
            sample_of_step = self._hold.sample_of_step(len(piece), self._received)
            if len(sample_of_step):
                _, spikes, self._state = self._model.network(
                    {INPUT: piece[None, :, None]},
                    self._state,
                    sample_of_step=sample_of_step,
                    record=True,
                )
                found.append(spikes[INPUT].step.cpu() + self._hold.steps(self._received))
            self._received += len(piece)
        return torch.cat(found)


class TextureAfferent(ZooModel):
    """Two opposing channels of a shear sensor drive one Izhikevich neuron (eq. 1 to 5):

    I = K · max(S+ − S−, 0)

    It has no noise of its own and nothing to train, and so no checkpoint.
    """

    zoo_name = "texture/afferent.oddo2016"
    family = "texture"
    task = "texture as spikes"
    settings_type = AfferentSettings
    row_type = Spike
    monitor = "accuracy"
    higher_is_better = True
    settings: AfferentSettings

    def __init__(
        self,
        settings: Mapping[str, Any] | None = None,
        sizes: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(settings or {}, sizes or {}, seed)
        self.network = Network(self.settings.network.with_sizes({INPUT: 1}), seed)
        self.provenance = {  # what `evaluate` runs by default: the paper's protocol
            "config": {"data": {"simulator": {"protocol": "pairs"}}},
            "data": {"name": "gratings_sim", "simulated": True, "fingerprint": ""},
        }

    @classmethod
    def for_data(cls, settings: Mapping[str, Any], batches: Iterable[Batch], seed: int = 0) -> Self:
        raise InputError("the afferent has nothing to train; train texture/classifier")

    @property
    def channels(self) -> int:
        return 2

    def currents_pa(self, signals_v: Tensor) -> Tensor:
        return self.settings.gain * (signals_v[..., 0] - signals_v[..., 1]).clamp(min=0)

    def predict(self, signals: ArrayLike | Tensor, rate_hz: float | None = None) -> list[Spike]:
        """The spikes of a recording [time, (S+, S−)] in volts, or of several trials."""
        recording = self.interpret(as_recording(signals, rate_hz))
        results = self.run_trials(recording, range(len(recording["trials"])))
        return [spike for result in results for spike in result.rows]

    def spike_times_s(self, signals: ArrayLike | Tensor, rate_hz: float) -> np.ndarray:
        return self.stream(rate_hz).spike_steps(signals).numpy() * self.network.graph.dt_ms / 1000

    def stream(self, rate_hz: float) -> AfferentStream:
        return AfferentStream(self, rate_hz)

    def interpret(self, recording: Mapping[str, Any]) -> dict[str, Any]:
        as_samples(recording["trials"][0], self.channels)
        required_rate(recording["rate_hz"])
        return dict(recording)

    def run_trials(
        self,
        recording: Mapping[str, Any],
        numbers: Iterable[int],
        *,
        seed: int = 0,
        noise: bool = True,
        record: bool = False,
    ) -> Iterator[TrialResult]:
        for trial in numbers:
            stream = AfferentStream(self, recording["rate_hz"], trial)
            steps = stream.spike_steps(recording["trials"][trial])
            spikes = {INPUT: Spikes(0 * steps, steps, 0 * steps)} if record else {}
            yield TrialResult(trial, stream.as_records(steps), spikes)

    def respond(self, batches: Iterable[Batch]) -> Responses:
        periods_mm, firings, trains = [], [], []
        for batch in batches:
            if "periods_mm" not in batch:
                raise InputError(
                    "the afferent is measured on gratings_sim, whose periods are known"
                )
            periods_mm += batch["periods_mm"].tolist()
            for signals, slides_s in zip(unpadded(batch), batch["slides_s"].tolist(), strict=True):
                trains.append(self.spike_times_s(signals, float(batch["rate_hz"][0])))
                firings.append([firing(trains[-1], *window_s) for window_s in slides_s])
        intervals_s, spikes_per_burst, rates_hz = np.moveaxis(np.array(firings), 2, 0)
        return Responses(np.array(periods_mm), intervals_s, spikes_per_burst, rates_hz, trains)

    def evaluate(
        self, batches: Iterable[Batch], seed: int = 0, noise: bool = True
    ) -> dict[str, Any]:
        """`accuracy` is the timing observer's in the three-alternative task; so is the noise."""
        responses = self.respond(batches)
        if responses.periods_mm.shape[1] != 2:
            raise InputError("the afferent is measured on pairs: --data.simulator.protocol pairs")
        observer = Observer() if noise else Observer(weber_fraction=0)
        timing, rate = responses.inter_burst_interval_s, responses.rate_hz
        steps_mm = first_minus_second(responses.periods_mm)
        return {
            "accuracy": float(np.mean(observer.answers(timing, seed) == responses.truth)),
            "rate_observer_accuracy": float(
                np.mean(observer.answers(rate, seed) == responses.truth)
            ),
            "interval_r_squared": r_squared(steps_mm, first_minus_second(timing)),
            "rate_r_squared": r_squared(steps_mm, first_minus_second(rate)),
            "trials": len(steps_mm),
        }

    def report(self, data: Any) -> list[Section]:
        return []  # it is never trained; the study texture-gratings draws its figures
