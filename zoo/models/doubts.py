"""Say when signals are unlike those that a model was trained on.

A model keeps its training signals' sizes, noise and covariance. `predict`, streams and `evaluate`
warn of an offset, another unit, mere noise, a dead, loose or swapped channel, and signals that
differ otherwise, such as another person's. The limits are set by how far the training trials
themselves stray, and no shipped model doubts more than 0.25 % of its test trials. Signals that are
25 times too large are refused. So are signals under 1 % of the usual size, unless they could be a
resting sensor's noise.

A fault must show in the signals: one press seldom reveals a swap, and a mirrored order or an
inverted sign may pass. Models of events or motor units keep no such statistics, nor do checkpoints
that you trained with the first release.

A channel that is dead throughout training is named, and ignored from then on. A trial of a few
samples is answered, with a low confidence and a warning. A class that is missing from training is
named, and its test trials count as errors.
"""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from zoo.models.profile import Profile, Summary

log = logging.getLogger(__name__)

_PIECE_SAMPLES = 1000  # that are summed up at a time
_MANY_TRIALS = 10  # whose mean is steady enough to be judged more strictly than one of them


class Doubts:
    """Watches the trials of one file, call or stream, and gives each kind of warning once."""

    def __init__(self, profile: Profile | None, channel_names: Sequence[str] | None = None) -> None:
        self._profile, self._names = profile, channel_names
        self._form = profile.form if profile and profile.precision is not None else None
        self._waiting: np.ndarray | None = None
        self._filled = 0
        self._trial: Summary | None = None
        self._whole: Summary | None = None
        self._trials = 0
        self._odd: dict[str, tuple[int, int, str]] = {}  # how many trials, the first, and why
        self._said: set[str] = set()

    def take(self, signals: np.ndarray) -> bool:
        """Add [time, channel] samples of the current trial. Return whether there is news."""
        if self._profile is None or signals.shape[1] != len(self._profile.centre):
            return False
        if self._waiting is None:
            self._waiting = np.empty((_PIECE_SAMPLES, signals.shape[1]))
        news = False
        while len(signals):
            taken, signals = np.split(signals, [_PIECE_SAMPLES - self._filled])
            self._waiting[self._filled : self._filled + len(taken)] = taken
            self._filled += len(taken)
            if self._filled == _PIECE_SAMPLES:
                self._sum_up()
                news = True
        return news

    def _sum_up(self) -> None:
        if self._filled and self._profile and self._waiting is not None:
            piece, self._filled = self._profile.summary(self._waiting[: self._filled]), 0
            self._trial = self._trial + piece if self._trial else piece

    def end_trial(self, number: int) -> None:
        self._sum_up()
        if (trial := self._trial) is None:
            return
        for kind, finding in dict(self._of_a_trial(trial)).items():
            count, first, said = self._odd.get(kind, (0, number, finding))
            self._odd[kind] = count + 1, first, said
        self._whole = self._whole + trial if self._whole else trial
        self._trial, self._trials = None, self._trials + 1

    def warn(self) -> None:
        """Log what has not been said yet, of the finished trials or else of the current one."""
        if (whole := self._whole or self._trial) is None:
            return
        causes = dict(self._of_all(whole))
        findings = dict(self._of_a_trial(whole)) if self._whole is None else {}
        for kind, (count, first, finding) in self._odd.items():
            which = f"in {count} of {self._trials} trials, first in trial {first}, "
            findings[kind] = which * (self._trials > 1) + finding
        if "noise" in findings and 2 * whole.noisy > whole.samples:
            causes = {}
        if "size" in findings:
            causes.pop("unlike", None)
        if causes or len(findings) > 1:  # a cause says more than the mere fact
            findings.pop("unlike", None)
        for kind, message in (causes | findings).items():
            if kind not in self._said:
                self._said.add(kind)
                log.warning("%s", message)

    def _margin(self) -> float:
        """The fewer the training trials, the less they show of what is usual."""
        assert self._profile
        return 1 + 10 / self._profile.limits["trials"]

    def _channels(self, numbers: Sequence[int] | np.ndarray) -> str:
        names = [f"{self._names[k]} ({k})" if self._names else str(k) for k in numbers]
        listed = ", ".join(names[:6]) + ", ..." * (len(names) > 6)
        return f"channel{'s' * (len(names) > 1)} {listed} (counted from 0)"

    def _distance(self, summary: Summary) -> float:
        """How far these signals lie from the training's, where 1 is its farthest trials."""
        if self._form is None or self._profile is None or not summary.counted:
            return 0.0
        limit = max(self._profile.limits["distance"], 1) * self._margin()
        return float((self._form * summary.moments).sum()) / limit

    def _of_a_trial(self, trial: Summary) -> Iterator[tuple[str, str]]:
        profile = self._profile
        assert profile and profile.steps is not None
        limits, margin = profile.limits, self._margin()
        if trial.peak > 2 * margin * limits["highest_peak"]:
            yield (
                "size",
                f"the signals reach {trial.peak:.3g} from their usual level, and those in training "
                f"only {limits['highest_peak']:.3g}. Is it another unit, an offset "
                "or a stray value?",
            )
        if self._distance(trial) > 2:
            yield "unlike", self._unlike(trial)
        if not profile.rest and limits["noisy"] < 0.02 and trial.noisy > trial.samples / 2:
            yield (
                "noise",
                "the signals are mere noise, unlike any trial in training, so the answer means "
                "nothing. Is the sensor connected, and in contact?",
            )
            return
        if trial.samples < max(limits["samples"] / 4, 20) or limits["samples"] == 1:
            return
        if profile.rest and trial.counted == trial.samples:
            yield (
                "never at rest",
                "the skin is never at its resting level, and so is taken to be pressed throughout. "
                'If that is an offset, and it starts at rest, give --rest start or rest="start"',
            )
        if not profile.rest and 0 < 2.5 * margin * trial.swing < limits["lowest_swing"]:
            yield (
                "size",
                f"the signals vary by {trial.swing:.3g}, and those in training by "
                f"{limits['lowest_swing']:.3g} or more. Is it another unit?",
            )
        floor = (
            profile.rest.gate / 2
            if profile.rest
            else max(profile.steps.max() / 4, limits["lowest_swing"])
        )
        steps, usual = trial.steps / trial.samples, np.maximum(4 * margin * profile.steps, floor)
        if (
            len(loud := np.flatnonzero(steps > usual))
            and trial.peak <= 2 * margin * limits["highest_peak"]
        ):
            yield (
                "loud",
                f"the noise of {self._channels(loud)} is {steps[loud].max():.3g} from sample to "
                f"sample, and in training at most {profile.steps[loud].max():.3g}. Is a contact "
                "loose?",
            )

    def _of_all(self, whole: Summary) -> Iterator[tuple[str, str]]:
        profile = self._profile
        assert profile
        limits, margin = profile.limits, self._margin()
        step = float(np.median(whole.steps)) / whole.samples
        if profile.rest:  # which may well be at rest, but then with its usual noise
            faint = (
                0 < 5 * step < limits["lowest_step"]
                and 50 * step < whole.peak < limits["usual_peak"]
            )
        elif self._trials >= _MANY_TRIALS:
            faint = 0 < 2 * whole.peak < limits["usual_peak"]
        else:
            faint = (
                0 < 2 * margin * whole.peak < limits["lowest_peak"]
                and 4 * whole.samples >= limits["samples"]
            )
        if faint:
            yield (
                "size",
                f"the signals stay within {whole.peak:.3g} of their usual level, and those in "
                f"training mostly reach {limits['usual_peak']:.3g}. Is it another unit?",
            )
        if self._form is None or not whole.counted:
            return
        clearness, distance, pair = profile.best_swap(whole)
        order_clearness, order_distance, order = profile.best_order(whole)
        clear = 2.2 * margin * max(limits["swap"], 0.5)
        still = profile.stillness(whole) > 2 * margin * max(limits["stillness"], 0.1)
        if still.any() and whole.samples >= 20:
            yield (
                "dead",
                f"there is no response in {self._channels(np.flatnonzero(still))}, where the "
                "others show that there should be one. Is a sensor dead?",
            )
        elif order_clearness > max(clear, clearness) and order_distance < limits["distance"]:
            yield (
                "swap",
                f"the signals look like those in training with their channels {order}. Is their "
                "order another, or is the sensor turned?",
            )
        elif clearness > clear and distance < limits["distance"]:
            yield (
                "swap",
                f"the signals are far more like those in training if {self._channels(pair)} are "
                "exchanged. Are they swapped?",
            )
        elif self._trials >= _MANY_TRIALS and self._distance(whole) > 1:
            yield "unlike", self._unlike(whole)

    def _unlike(self, summary: Summary) -> str:
        """Name the likeliest cause of a large distance."""
        profile = self._profile
        assert profile and profile.precision is not None and self._form is not None
        moments, precision = summary.moments, profile.precision
        total, mean = (self._form * moments).sum(), moments[-1]
        # What would be left of the distance if a channel were as the others imply.
        own = np.diag(self._form @ moments @ self._form)[:-1] / np.diag(self._form)[:-1]
        found = "the signals are unlike those in training"
        if own.max() > 0.85 * total and len(precision) > 3:
            return (
                f"{found}, in {self._channels([int(own.argmax())])}. Has it an offset or a fault?"
            )
        if mean @ self._form @ mean > 0.7 * total and not profile.rest and summary.samples > 20:
            return f"{found}, by an offset. Has the sensor drifted, or was it not zeroed?"
        return (
            f"{found}, so the answers may be wrong. Is there an offset, another unit or order of "
            "channels, or is it another sensor, placement or person?"
        )
