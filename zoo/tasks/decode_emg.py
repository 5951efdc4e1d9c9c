"""Learn each finger's force from raw EMG, with one causal model."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from zoo.encoders.emg import MotorUnitTracker
from zoo.evaluation.batches import Batch, Batches, needed
from zoo.evaluation.regression import ScoredEstimates
from zoo.learning.contractions import Contraction
from zoo.models.checks import check_channels
from zoo.models.inputs import Resampler
from zoo.presets.base import Plain
from zoo.presets.force import EmgSettings
from zoo.tasks.decode_force import DecodeForce, as_contraction, distinct_trials, sentence


class DecodeEmg(DecodeForce):
    """The encoder is fitted once, and the decoder learns from the spikes that it finds live."""

    family = "emg"
    task = "force from raw EMG"
    settings_type = EmgSettings
    settings: EmgSettings
    encoder: MotorUnitTracker

    def __init__(self, settings: Plain, sizes: Plain, seed: int = 0) -> None:
        super().__init__(settings, sizes, seed)
        self._found: dict[tuple[Any, ...], dict[str, Any]] = {}  # the spikes of each trial
        self.encoder.register_load_state_dict_post_hook(self._forget_spikes)

    def _forget_spikes(self, *_: Any) -> None:
        self._found = {}

    @classmethod
    def for_data(cls, settings: Plain, batches: Batches, seed: int = 0) -> Self:
        trials, parsed = distinct_trials(batches), EmgSettings.parse(settings, "model")
        channels, filters = needed(trials[0], "emg").shape[1], trials[0]["fit_filters"]()
        sizes = filters["layout"] | MotorUnitTracker.sizes_of(filters)
        sizes |= {"channels": channels, "rate_hz": trials[0]["emg_rate_hz"]}
        encoder = MotorUnitTracker(parsed.encoder, sizes)
        encoder.take_filters(filters, (torch.as_tensor(each["emg"]) for each in trials))
        found = [
            as_contraction({**each, **_spikes(encoder, each["emg"]), "layout": sizes}, sizes)
            for each in trials
        ]
        task = cls.for_contractions(
            settings, found, sizes | {"shortfall": filters["shortfall"]}, seed
        )
        task.encoder.load_state_dict(encoder.state_dict())
        return task

    def contraction(self, batch: Batch) -> Contraction:
        """Return a batch with the spikes that the encoder finds in its EMG."""
        emg, rate_hz = torch.as_tensor(needed(batch, "emg")), batch["emg_rate_hz"]
        if (key := (batch["fingerprint"], int(batch["trial"]), len(emg))) not in self._found:
            check_channels(emg, self.encoder)
            resampler = Resampler(self.inputs, rate_hz)
            if resampler.changes_rate:
                self.warn_once(
                    f"the model was trained at {resampler.rate_hz:g} Hz, so this {rate_hz:g} Hz "
                    "EMG is resampled to that, by taking the newest sample"
                )
                emg, rate_hz = resampler.run(emg[None], 0, None)[0][0], resampler.rate_hz
            self._found[key] = _spikes(self.encoder, emg, rate_hz)
        layout = self.sizes | {"fingers": batch["fingers"]}
        return as_contraction({**batch, **self._found[key], "layout": layout}, self.sizes)

    def recordings(self, batch: Batch) -> list[tuple[Any, float]]:
        return [(torch.as_tensor(batch["emg"]), batch["emg_rate_hz"])]

    def summarise(self, scored: list[ScoredEstimates]) -> dict[str, Any]:
        return super().summarise(scored) | {"spike_delay_ms": self.encoder.delay_ms}

    def predict_step(self, batch: Any, batch_index: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Return the force [1, sample, finger] at the rate of the EMG."""
        if not isinstance(batch, Mapping):
            return super().predict_step(batch, batch_index)
        return self(batch["emg"][None], batch["emg_rate_hz"])

    def about_decomposition(self) -> str:
        return (
            f"The decomposition was causal. The filters of its {len(self.unit_ids)} motor units "
            "were fitted to the training part alone, and are the model's encoder. A spike reaches "
            f"the network at most {self.encoder.delay_ms:.0f} ms after its action potential's "
            f"peak. {sentence(self.sizes['shortfall'])}"
        )


def _spikes(encoder: MotorUnitTracker, emg: Any, rate_hz: float | None = None) -> dict[str, Any]:
    """Return the entries of a batch for the spikes in [time, channel] EMG."""
    state, pieces = None, []
    for piece in torch.as_tensor(emg).split(20_000):  # which bounds the memory
        counts, state = encoder.run(piece[None], state)
        pieces.append(counts[0].cpu().bool())
    samples, units = torch.cat(pieces).nonzero().T.numpy()
    return {"spike_times_s": samples / (rate_hz or encoder.rate_hz), "spike_units": units}
