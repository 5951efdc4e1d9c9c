"""The texture family's LightningModule."""

import logging
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.functional import cross_entropy

from _somatozoo.errors import InputError
from zoo.encoders.adapting import AdaptingEncoder
from zoo.evaluation.psychophysics import clopper_pearson
from zoo.evaluation.report import Section
from zoo.evaluation.texture_baselines import first_frame_warning
from zoo.models.base import Batch, TrialResult, ZooModel
from zoo.models.offset import offset_removed
from zoo.models.strength import check_strength
from zoo.models.texture.augment import disturbed, random_windows
from zoo.models.texture.settings import INPUT, TextureSettings
from zoo.models.texture.signals import as_recording, as_samples, required_rate, unpadded
from zoo.models.texture.stream import SAME_RATE, Texture, TextureStream
from zoo.network import Network, upload
from zoo.network.timescale import stretched
from zoo.readouts.classes import ClassReadout

_TRAINED_MOMENTS = 8
_FEW_SAMPLES = 0.1  # of the samples that it learned to decide from
_DEAD_AFTER_SAMPLES = 20

log = logging.getLogger(__name__)


class Scored(NamedTuple):
    trial: int
    label: str
    truth: int  # the label's place in the model's classes, or -1
    answers: Tensor  # the best class after each sample

    @property
    def correct(self) -> bool:
        return int(self.answers[-1]) == self.truth


class TextureClassifier(ZooModel):
    """Signals -> adapting `afferents` -> any graph, whose spikes vote for a class."""

    family = "texture"
    task = "texture classification"
    settings_type = TextureSettings
    row_type = Texture
    monitor = "accuracy"
    higher_is_better = True
    settings: TextureSettings

    def __init__(
        self, settings: Mapping[str, Any], sizes: Mapping[str, Any], seed: int = 0
    ) -> None:
        super().__init__(settings, sizes, seed)
        own = self.settings
        self.classes: list[str] = list(sizes["classes"])
        self.rate_hz: float = sizes["rate_hz"]
        self.window_samples = own.learning.window_samples(sizes["trial_samples"])
        self._usual_samples = min(sizes["trial_samples"], self.window_samples)
        self.encoder = AdaptingEncoder(own.encoder, sizes["channels"], seed)
        step_ms = 1000 / self.rate_hz / own.steps_per_sample
        graph = stretched(own.network, step_ms / own.network.dt_ms)
        self.network = Network(graph.with_sizes({INPUT: self.encoder.afferents}), seed)
        neurons = sum(self.network.layout.sizes[name] for name in own.readout.populations)
        self.readout = ClassReadout(own.readout, neurons, len(self.classes))
        self._said: set[str] = set()

    @classmethod
    def for_data(cls, settings: Mapping[str, Any], batches: Iterable[Batch], seed: int = 0) -> Self:
        labels: list[Any] = []
        lengths, first_frames = [], []
        for batch in batches:
            labels += batch["label"]
            lengths.append(batch["length"])
            first_frames.append(batch["signals"][:, 0].clone())
        sizes = {
            "channels": batch["signals"].shape[2],
            "classes": sorted(set(labels), key=_counting_order),
            "rate_hz": float(batch["rate_hz"][0]),
            "removes_offset": offset_removed(batch),
            # Three quarters of the trials are at least this long.
            "trial_samples": int(torch.cat(lengths).double().quantile(0.25)),
        }
        model = cls(settings, sizes, seed)
        model.encoder.fit(signals for batch in batches for signals in unpadded(batch))
        if dead := model.encoder.scale[0].isinf().nonzero()[:, 0].tolist():
            log.warning("channels %s (from 0) never change in training, so they are ignored", dead)
        if warning := first_frame_warning(torch.cat(first_frames).numpy(), labels):
            log.warning(warning)
        return model

    @property
    def channels(self) -> int:
        return self.encoder.channels

    def logits(self, counts: Tensor, steps: Tensor) -> Tensor:
        """The readout's, faded in up to the earliest moment that is trained.

        Before it, silence says only that little time has passed, but would pass for evidence.
        """
        earliest = self.settings.steps_per_sample * self._usual_samples / _TRAINED_MOMENTS
        return self.readout(counts, steps) * (steps / earliest).clamp(max=1)

    def predict(
        self,
        signals: ArrayLike | Tensor,
        rate_hz: float | None = None,
        *,
        seed: int = 0,
        noise: bool = True,
    ) -> list[Texture]:
        """A record for each trial: of one [time, channel], or of several of any lengths."""
        recording = self.interpret(as_recording(signals, rate_hz))
        results = self.run_trials(
            recording, range(len(recording["trials"])), seed=seed, noise=noise
        )
        return [result.rows[0] for result in results]

    def stream(self, rate_hz: float, *, seed: int = 0, noise: bool = True) -> TextureStream:
        stream = TextureStream(self, rate_hz, seed, noise)
        self._note_rate(rate_hz)
        return stream

    def interpret(self, recording: Mapping[str, Any]) -> dict[str, Any]:
        as_samples(recording["trials"][0], self.channels)
        required_rate(recording)
        trials = (as_samples(each, self.channels) for each in recording["trials"])
        check_strength(self.encoder, trials, self.removes_offset, may_rest=False)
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
        rate_hz = recording["rate_hz"]
        for trial in numbers:
            signals = as_samples(recording["trials"][trial], self.channels)
            stream = TextureStream(self, rate_hz, seed, noise, trial, record)
            if (answer := stream.push(signals)) is None:
                raise InputError(f"trial {trial} has no samples")
            self._note_doubts(trial, signals, rate_hz)
            yield TrialResult(trial, [answer], stream.recorded_spikes())

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning(message)

    def _note_rate(self, rate_hz: float) -> None:
        if not math.isclose(rate_hz, self.rate_hz, rel_tol=SAME_RATE):
            self._warn_once(
                f"rate {rate_hz}",
                f"the model was trained at {self.rate_hz:g} Hz, so these {rate_hz:g} Hz signals "
                "are resampled to that, by taking the newest sample",
            )

    def _note_doubts(self, trial: int, signals: Tensor, rate_hz: float) -> None:
        """Say why an answer may be poor."""
        self._note_rate(rate_hz)
        if len(signals) * self.rate_hz / rate_hz < _FEW_SAMPLES * self._usual_samples:
            self._warn_once(
                "short",
                f"trial {trial} has only {len(signals)} samples, and the model learned to decide "
                f"from {self._usual_samples}: its answer is little more than a guess",
            )
        stuck = (signals == signals[0]).all(0).cpu() & self.encoder.always_moves.cpu()
        if len(signals) >= min(_DEAD_AFTER_SAMPLES, self._usual_samples) and stuck.any():
            channels = stuck.nonzero()[:, 0].tolist()
            self._warn_once(
                f"dead {channels}",
                f"channels {channels} (from 0) never change in trial {trial}, as they always did "
                "in training: is a taxel dead?",
            )

    def _truth(self, labels: Iterable[Any]) -> list[int]:
        return [self.classes.index(label) if label in self.classes else -1 for label in labels]

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        learning, each = self.settings.learning, self.settings.steps_per_sample
        whole = self.processes.whole_batch(batch, ["length"])
        lengths, keys = whole["length"], self.training_noise_keys(whole["trial"])
        share = self.processes.share(len(lengths))
        rows, samples = share.rows, min(self.window_samples, int(lengths.max()))
        generator = torch.Generator().manual_seed(int(keys[0]))  # so a resumed run draws the same
        memory = self.encoder.memory
        windows = random_windows(batch["signals"], lengths, rows, samples, memory, generator)
        features = self.encoder.features(upload(windows, self.device))
        features = disturbed(features, len(lengths), rows, learning, generator)
        counts = self.network(
            {INPUT: self.encoder(features)},
            sample_of_step=torch.arange(samples * each) // each,
            noise_keys=keys[rows],
            bin_steps=each,
        ).counts

        # The answers at several moments of each window are trained, the later ones more.
        moments = torch.arange(1, _TRAINED_MOMENTS + 1, device=self.device) / _TRAINED_MOMENTS
        real = lengths.clamp(max=samples)
        elapsed = (upload(real[rows, None], self.device) * moments).ceil()[
            ..., None
        ]  # [trial, moment, 1]
        so_far = (torch.arange(samples, device=self.device) < elapsed).to(features)
        totals = {name: so_far @ own for name, own in counts.items()}
        read = torch.cat([totals[name] for name in self.settings.readout.populations], 2)
        truth = upload(torch.tensor(self._truth(batch["label"][: len(windows)])), self.device)
        losses = cross_entropy(
            self.readout(read, each * elapsed).transpose(1, 2),
            truth[:, None].expand(-1, _TRAINED_MOMENTS),
            reduction="none",
            label_smoothing=learning.label_smoothing,
        )
        loss = (losses * moments).mean() / moments.mean()
        at_the_end = {name: own[:, -1:] for name, own in totals.items()}
        duration_s = float(real.float().mean()) / self.rate_hz
        return self.finish_step(share.of_mean * loss, loss, at_the_end, duration_s, share)

    def trial_scores(self, batch: Batch) -> Tensor:
        return torch.tensor([each.correct for each in self.score([batch])])

    def score(self, batches: Iterable[Batch], seed: int = 0, noise: bool = True) -> list[Scored]:
        """Each labelled trial's answers over time."""
        scored = []
        for batch in batches:
            rate_hz, labels = float(batch["rate_hz"][0]), list(map(str, batch["label"]))
            if offset_removed(batch) and not self.removes_offset:
                self._warn_once(
                    "offset",
                    "the model was trained with offsets, which this data has lost; "
                    "keep them with --data.remove_offset false",
                )
            trials = zip(
                batch["trial"].tolist(), labels, self._truth(labels), unpadded(batch), strict=True
            )
            for trial, label, truth, signals in trials:
                # One wild sample in a held-out trial must not cost a whole run.
                stream = TextureStream(self, rate_hz, seed, noise, trial, check_range=False)
                scored.append(Scored(trial, label, truth, stream.trace(signals).argmax(1)))
                self._note_doubts(trial, signals, rate_hz)
        return scored

    def evaluate(
        self, batches: Iterable[Batch], seed: int = 0, noise: bool = True
    ) -> dict[str, Any]:
        scored = self.score(batches, seed, noise)
        unknown = Counter(each.label for each in scored if each.truth < 0)
        names = ", ".join(f"'{label}'" for label in sorted(unknown)[:10])
        if unknown.total() == len(scored) and self._trainer is None:
            raise InputError(
                f"the model was trained on none of these classes ({names}); "
                f"it knows {', '.join(self.classes)}"
            )
        if unknown:
            log.warning(
                "training had no trial of %s, so %d of the %d test trials count as errors",
                *(names, unknown.total(), len(scored)),
            )
        trials = Counter(each.label for each in scored)
        right = Counter(each.label for each in scored if each.correct)
        low, high = clopper_pearson(right.total(), len(scored))
        return {
            "accuracy": right.total() / len(scored),
            "accuracy_low": low,
            "accuracy_high": high,
            "balanced_accuracy": sum(right[name] / trials[name] for name in trials) / len(trials),
            "trials": len(scored),
        }

    def report(self, data: Any) -> list[Section]:
        from zoo.models.texture.report import sections  # Matplotlib is slow to import

        return sections(self, data)


def _counting_order(label: str) -> tuple[list[Any], str]:
    """Class 2 before class 10."""
    parts = re.split(r"(\d+(?:\.\d+)?)", label)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)], label
