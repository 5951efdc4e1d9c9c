"""The skin family's LightningModule."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.encoders import Encoder, SampleHold
from zoo.evaluation.localisation import localisation_metrics
from zoo.evaluation.report import Section
from zoo.learning.count_rule import count_rule_loss
from zoo.models.base import Batch, TrialResult, ZooModel
from zoo.models.offset import without_offset
from zoo.models.skin.calibration import PRESSED, calibrate
from zoo.models.skin.objective import Windows, output_error
from zoo.models.skin.scoring import Scored, as_table, score, summarise
from zoo.models.skin.settings import INPUT, OUTPUT, SkinSettings
from zoo.models.skin.stream import SkinStream, as_signals
from zoo.models.skin.superposition import superpose
from zoo.models.strength import check_strength
from zoo.network import Network, upload
from zoo.readouts import Contact, ContactDecoder, SomatotopicMap

log = logging.getLogger(__name__)


class SkinLocaliser(ZooModel):
    """Signals -> encoder -> `afferents` -> any graph -> the `output` map -> contacts."""

    family = "skin"
    task = "touch localisation"
    settings_type = SkinSettings
    row_type = Contact
    monitor = "mean_error_mm"
    settings: SkinSettings

    def __init__(
        self, settings: Mapping[str, Any], sizes: Mapping[str, Any], seed: int = 0
    ) -> None:
        super().__init__(settings, sizes, seed)
        self.trained_on_snapshots = bool(sizes.get("snapshots"))
        self._knows_rest = bool(sizes.get("knows_rest", True))
        self.encoder: Encoder = self.settings.encoder.build(sizes["channels"], seed)
        self.map = SomatotopicMap(sizes["map_neurons"])
        populations = {INPUT: self.encoder.afferents, OUTPUT: sizes["map_neurons"]}
        self.network = Network(self.settings.network.with_sizes(populations), seed)

    @classmethod
    def for_data(cls, settings: Mapping[str, Any], batches: Iterable[Batch], seed: int = 0) -> Self:
        parsed, data = SkinSettings.parse(settings, "model"), calibrate(batches)
        if data.rest_wanders:
            log.warning(
                "the signals start each trial at another level. If the skin is at rest "
                "there, train with --data.remove_offset true"
            )
        layout = parsed.map
        settings = {**settings, "decoder": parsed.decoder.for_presses(data.press_ms).model_dump()}
        grid_mm, spacing_mm = layout.grid_mm(data.corners_mm)
        sizes = {
            "channels": data.pressed.shape[1],
            "map_neurons": len(grid_mm),
            "snapshots": data.snapshots,
            "knows_rest": data.baseline_is_rest,
            "removes_offset": data.offset_removed,
        }
        model = cls(settings, sizes, seed)
        model.encoder.fit(data.pressed, data.baseline)
        model.map.place(grid_mm, layout.sigma_spacings * spacing_mm)
        return model

    @property
    def channels(self) -> int:
        return self.encoder.channels

    def hold(self, rate_hz: float) -> SampleHold:
        """How samples meet steps. A rate of 0 stands for a snapshot."""
        return SampleHold(rate_hz or 1000 / self.settings.snapshot_ms, self.network.graph.dt_ms)

    def decoder(self, multitouch: bool = False, trial: int = 0) -> ContactDecoder:
        dt_ms = self.network.graph.dt_ms
        return ContactDecoder(self.settings.decoder, self.map, dt_ms, multitouch, trial)

    def predict(
        self,
        signals: ArrayLike | Tensor,
        rate_hz: float | None = None,
        *,
        seed: int = 0,
        noise: bool = True,
        multitouch: bool = False,
    ) -> list[Contact]:
        """The contacts in a recording [time, channel], or in trials [trial, time, channel].

        A model trained on snapshots also takes those, [channel] or [trial, channel], with no rate.
        """
        trials = as_signals(signals)
        if trials.ndim == 1 and rate_hz is None:
            trials = trials[None]
        if trials.ndim not in (2, 3) or not trials.numel():
            raise InputError(
                f"signals must be [time, channel] and not empty, not {list(trials.shape)}"
            )
        trials = trials if trials.ndim == 3 else trials[None]
        recording = self.interpret({"trials": trials, "rate_hz": rate_hz})
        numbers = range(len(recording["trials"]))
        results = self.run_trials(recording, numbers, seed=seed, noise=noise, multitouch=multitouch)
        return [contact for result in results for contact in result.rows]

    def stream(
        self, rate_hz: float, *, seed: int = 0, noise: bool = True, multitouch: bool = False
    ) -> SkinStream:
        return SkinStream(self, rate_hz, seed, noise, multitouch)

    def interpret(self, recording: Mapping[str, Any]) -> dict[str, Any]:
        trials, rate_hz = recording["trials"], recording["rate_hz"]
        first = as_signals(trials[0])
        first = without_offset(first) if self.removes_offset else first
        self.encoder.check(first.to(self.encoder.baseline))
        may_rest = not self.trained_on_snapshots
        check_strength(self.encoder, trials, self.removes_offset, may_rest=may_rest)
        if rate_hz is None and not recording.get("snapshots"):
            if not self.trained_on_snapshots or (len(trials) > 1 and trials.shape[1] > 1):
                raise InputError("the sampling rate is missing; give it with --rate-hz or rate_hz=")
            log.info("no rate is given, so each row is taken as a snapshot")
            trials = trials[0][:, None] if len(trials) == 1 else trials
        return {
            "trials": trials,
            "rate_hz": 1000 / self.settings.snapshot_ms if rate_hz is None else rate_hz,
        }

    def run_trials(
        self,
        recording: Mapping[str, Any],
        numbers: Iterable[int],
        *,
        seed: int = 0,
        noise: bool = True,
        record: bool = False,
        multitouch: bool = False,
    ) -> Iterator[TrialResult]:
        for trial in numbers:
            stream = SkinStream(self, recording["rate_hz"], seed, noise, multitouch, trial, record)
            contacts = stream.push(recording["trials"][trial])
            yield TrialResult(trial, contacts, stream.recorded_spikes())

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        learning, dt_ms = self.settings.learning, self.network.graph.dt_ms
        rate_hz = float(batch["rate_hz"][0])
        batch = self.processes.whole_batch(batch, ("signals", "load", "positions_mm"))
        batch["signals"] = upload(batch["signals"], self.encoder.baseline)
        if not rate_hz and self._knows_rest:
            batch = self._with_a_resting_snapshot(batch)
        sample_of_step = self._training_hold(rate_hz, batch["load"]).sample_of_step(
            batch["load"].shape[1]
        )
        if learning.superposed_fraction and self._knows_rest:
            amount = learning.superposed_contacts, learning.superposed_fraction
            batch = superpose(batch, self.encoder.baseline, *amount)

        share = self.processes.share(len(batch["trial"]))
        currents_pa = self.encoder(batch["signals"][share.rows])
        windows = Windows(learning, dt_ms, sample_of_step)
        with torch.set_grad_enabled(learning.rule == "bptt"):
            binned = self.network(
                {INPUT: currents_pa},
                sample_of_step=sample_of_step,
                noise_keys=self.training_noise_keys(batch["trial"][share.rows]),
                bin_steps=windows.bin_steps,
            ).counts
        counts = {name: windows.sum(each) for name, each in binned.items()}
        labels = upload(batch["load"], self.device), upload(batch["positions_mm"], self.device)
        error = output_error(learning, self.map, windows, counts[OUTPUT], *labels, share.rows)

        if learning.rule == "bptt":
            loss = (error * counts[OUTPUT]).sum()
        else:
            inputs_pa = {INPUT: windows.mean(currents_pa)} if currents_pa.requires_grad else {}
            loss = count_rule_loss(
                self.network, OUTPUT, counts, {OUTPUT: error}, inputs_pa, learning.leak
            )
        mean_error, duration_s = error.abs().sum(2).mean(), len(sample_of_step) * dt_ms / 1000
        return self.finish_step(share.of_sum * loss, mean_error, binned, duration_s, share)

    def _training_hold(self, rate_hz: float, load: Tensor) -> SampleHold:
        press_ms = self.settings.learning.press_ms
        if press_ms is None:
            return self.hold(rate_hz)
        pressed_samples = (load > PRESSED).sum(1).median().clamp(min=1)
        return self.hold(max(rate_hz, 1000 * int(pressed_samples) / press_ms))

    def _with_a_resting_snapshot(self, batch: Batch) -> Batch:
        """Snapshots show only presses. One more, of the baseline, teaches silence."""
        rest = {
            "signals": self.encoder.baseline.expand(1, 1, -1),
            "load": torch.zeros_like(batch["load"][:1]),
            "trial": -1 - batch["trial"][:1],
        }
        return {name: torch.cat([each, rest.get(name, each[:1])]) for name, each in batch.items()}

    def trial_scores(self, batch: Batch) -> Tensor:
        return as_table(score(self, batch, seed=0, noise=True), batch["positions_mm"].shape[1])

    def validation_metrics(self, scores: Tensor) -> dict[str, Tensor]:
        contacts = scores[~scores[..., 0].isnan()]
        return localisation_metrics(*contacts.T)

    def score(
        self, batches: Iterable[Batch], seed: int = 0, noise: bool = True, multitouch: bool = False
    ) -> list[Scored]:
        """Each labelled trial's estimate, error, latency and spike counts."""
        return [trial for batch in batches for trial in score(self, batch, seed, noise, multitouch)]

    def evaluate(
        self, batches: Iterable[Batch], seed: int = 0, noise: bool = True
    ) -> dict[str, Any]:
        return summarise(self.score(batches, seed, noise))

    def report(self, data: Any) -> list[Section]:
        from zoo.models.skin.report import sections  # Matplotlib is slow to import

        return sections(self, data)
