"""Say why a classifier's answer may be poor."""

import logging
import math

from torch import Tensor

from zoo.models.texture.stream import SAME_RATE

_FEW_SAMPLES = 0.1  # of the samples that it learned to decide from
_DEAD_AFTER_SAMPLES = 20

log = logging.getLogger(__name__)


class Doubts:
    """Warns of each thing once, however many trials show it."""

    def __init__(self, trained_hz: float, usual_samples: int) -> None:
        self._trained_hz, self._usual_samples = trained_hz, usual_samples
        self._said: set[str] = set()

    def about_rate(self, rate_hz: float) -> None:
        if not math.isclose(rate_hz, self._trained_hz, rel_tol=SAME_RATE):
            self._warn_once(
                f"rate {rate_hz}",
                f"the model was trained at {self._trained_hz:g} Hz, so these {rate_hz:g} Hz "
                "signals are resampled to that, by taking the newest sample",
            )

    def about_trial(
        self, trial: int, signals: Tensor, rate_hz: float, always_moves: Tensor
    ) -> None:
        """`always_moves` marks the channels that changed within every training trial."""
        self.about_rate(rate_hz)
        if len(signals) * self._trained_hz / rate_hz < _FEW_SAMPLES * self._usual_samples:
            self._warn_once(
                "short",
                f"trial {trial} has only {len(signals)} samples, and the model learned to decide "
                f"from {self._usual_samples}: its answer is little more than a guess",
            )
        stuck = (signals == signals[0]).all(0).cpu() & always_moves.cpu()
        if len(signals) >= min(_DEAD_AFTER_SAMPLES, self._usual_samples) and stuck.any():
            channels = stuck.nonzero()[:, 0].tolist()
            self._warn_once(
                f"dead {channels}",
                f"channels {channels} (from 0) never change in trial {trial}, as they always did "
                "in training: is a taxel dead?",
            )

    def about_lost_offsets(self) -> None:
        self._warn_once(
            "offset",
            "the model was trained with offsets, which this data has lost; "
            "keep them with --data.remove_offset false",
        )

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning(message)
