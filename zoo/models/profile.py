"""Simple statistics of a model's training signals, against which later ones are judged.

The signals are compressed, z = asinh((x − centre) / knee), and described by the mean and the
covariance of z. Each limit is set by how far the training trials themselves stray.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from zoo.models.rest import Rest, fit_rest

_MOST_CHANNELS = 128  # for which a covariance is kept
_LEAST_TRIALS = 20  # fewer are cut into pieces
_FOLDS = 4
_PRESSED, _AT_REST = 0.5, 0.05  # loads, as fractions of a trial's peak
_LEAST_SAMPLES = 30  # in which noise can be told from a signal
_STILL = 50.0  # a channel whose variance is this much below what the others imply


@dataclass
class Summary:
    """Sums over some [time, channel] signals. Summaries of pieces add up to that of the whole."""

    samples: int
    counted: int  # the samples in `products`: for a skin, those away from rest
    products: np.ndarray  # Σ v·vᵀ for v = (z, 1)
    peak: float  # the largest departure from the centre
    variance: np.ndarray  # [channel]; this and the next two are sums over the samples
    steps: np.ndarray  # [channel]: the median change from one sample to the next
    noisy: float  # the samples that lie in a piece of white noise

    def __add__(self, other: "Summary") -> "Summary":
        sums = {name: value + vars(other)[name] for name, value in vars(self).items()}
        sums["peak"] = max(self.peak, other.peak)
        return Summary(**sums)

    @property
    def moments(self) -> np.ndarray:
        return self.products / max(self.counted, 1)

    @property
    def swing(self) -> float:
        return float(np.sqrt(self.variance.mean() / self.samples))


class Profile(NamedTuple):
    centre: np.ndarray  # [channel]
    knee: float
    rest: Rest | None = None
    mean: np.ndarray | None = None  # of z, [channel]
    precision: np.ndarray | None = None  # the inverse of z's covariance
    # The most or the least that a training trial shows of each measure.
    limits: Mapping[str, float] = {}
    steps: np.ndarray | None = None  # [channel]

    def plain(self) -> dict[str, Any]:
        """Return this as the lists and numbers that a checkpoint keeps."""
        fields = {
            k: x.tolist() if isinstance(x, np.ndarray) else x for k, x in self._asdict().items()
        }
        return fields | {"rest": self.rest and self.rest._asdict()}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "Profile":
        fields: dict[str, Any] = {
            k: np.array(x) if isinstance(x, list) else x
            for k, x in stored.items()
            if k in cls._fields
        }
        fields["rest"] = stored["rest"] and Rest(**stored["rest"])
        return cls(**fields)

    def summary(self, signals: np.ndarray) -> Summary:
        samples, channels = signals.shape
        departures = signals - self.centre
        size = np.abs(departures).max(1)
        # A common centre lets two channels' values be exchanged in z as they are in x.
        kept = departures[size > self.rest.limit] if self.rest else signals - np.median(self.centre)
        z = np.arcsinh(kept / self.knee)[:, : channels * (channels <= _MOST_CHANNELS)]
        z = np.column_stack([z, np.ones(len(z))])
        steps, variance = np.diff(signals, axis=0), signals.var(0)
        usual_step = np.median(np.abs(steps), 0) if samples > 1 else np.zeros(channels)
        is_noise = samples >= _LEAST_SAMPLES and _is_white_noise(signals, steps, variance)
        sums = samples * variance, samples * usual_step, samples * is_noise
        return Summary(samples, len(z), z.T @ z, float(size.max()), *sums)

    @property
    def form(self) -> np.ndarray:
        """Q such that vᵀ·Q·v is z's squared Mahalanobis distance over the number of channels."""
        assert self.mean is not None and self.precision is not None
        centring = np.column_stack([np.eye(len(self.mean)), -self.mean])
        return centring.T @ self.precision @ centring / len(self.mean)

    def best_swap(self, summary: Summary) -> tuple[float, float, list[int]]:
        """Find the two channels whose exchange makes the signals most usual.

        Returns:
            How clear the gain is, the distance that is left, and the two.
        """
        q, s = self.form, summary.moments
        g, qd, sd = q @ s, np.diag(q)[:, None], np.diag(s)[:, None]
        change = 2 * (g + g.T - np.diag(g)[:, None] - np.diag(g)) + (qd + qd.T - 2 * q) * (
            sd + sd.T - 2 * s
        )
        first, second = divmod(int(change[:-1, :-1].argmin()), len(q) - 1)
        order = np.arange(len(q))
        order[[first, second]] = second, first
        swapped = q @ s[np.ix_(order, order)]
        gain = np.trace(g) / max(np.trace(swapped), 1e-12) - 1
        return (
            float(gain * _variety(swapped) ** 1.5),
            float(np.trace(swapped)),
            sorted((first, second)),
        )

    def best_order(self, summary: Summary) -> tuple[float, float, str]:
        """Like `best_swap`, among the ways in which all channels get out of order at once."""
        q, s = self.form, summary.moments
        last = len(q) - 1
        orders = {f"moved round by {k}": np.roll(range(last), -k) for k in range(1, last)}
        orders["reversed"] = np.arange(last)[::-1]
        for first in (0, 1):
            as_text = np.argsort([str(first + k) for k in range(last)])
            orders[f"numbered from {first} and sorted as text, 10 before 2"] = np.argsort(as_text)

        def restored(name: str) -> np.ndarray:
            order = np.append(orders[name], last)
            return s[np.ix_(order, order)]

        best = min(orders, key=lambda name: (q * restored(name)).sum())
        whitened = q @ restored(best)
        gain = (q * s).sum() / max(np.trace(whitened), 1e-12) - 1
        return float(gain * _variety(whitened) ** 1.5), float(np.trace(whitened)), best

    def stillness(self, summary: Summary) -> np.ndarray:
        """Return, for each channel that stands still, how much the others imply that it moves."""
        assert self.precision is not None
        moments = summary.moments
        products, mean = moments[:-1, :-1], moments[-1, :-1]
        # A skin's presses are set beside as much rest, at which z is 0.
        covariance = (
            products / 2 - np.outer(mean, mean) / 4
            if self.rest
            else products - np.outer(mean, mean)
        )
        weights = np.eye(len(mean)) - self.precision / np.diag(self.precision)[:, None]
        implied = ((weights @ covariance) * weights).sum(1)
        return np.where(_STILL * np.diag(covariance) < implied, implied, 0) * _variety(
            self.form @ moments
        )


def _variety(whitened: np.ndarray) -> float:
    """The number of directions in which the signals differ: 1 for one press, however long."""
    return float(np.trace(whitened) ** 2 / max((whitened * whitened.T).sum(), 1e-300))


def _is_white_noise(signals: np.ndarray, steps: np.ndarray, variance: np.ndarray) -> bool:
    """Whether no sample says anything of the next, nor any channel of another."""
    if (
        not (live := variance > 0).any()
        or (np.square(steps).mean(0)[live] / variance[live]).mean() < 1.7
    ):
        return False
    correlation = np.atleast_2d(np.corrcoef(signals[:, live][:, :_MOST_CHANNELS].T))
    pairs = len(correlation) * (len(correlation) - 1)
    excess = len(signals) * (np.square(correlation).sum() - len(correlation)) - pairs
    return bool(excess <= 0.2 * pairs + 10 * pairs**0.5)


def fit_profile(trials: Sequence[tuple[np.ndarray, np.ndarray | None]]) -> Profile | None:
    """Return the profile of training trials, each [time, channel] with its load [time] if known."""
    pieces = [signals.astype(float) for signals, _ in trials]
    loaded = [
        (x, load)
        for x, (_, load) in zip(pieces, trials, strict=True)
        if load is not None and len(load) > 1
    ]
    rest = loaded and fit_rest(
        [x[: int(np.argmax(load > _AT_REST))] for x, load in loaded],
        [x[load >= _PRESSED * load.max()] for x, load in loaded],
    )
    if rest:
        profile = Profile(np.array(rest.level), rest.gate, rest)
    else:
        pieces = [*_enough(pieces)]
        some = np.concatenate([each[:: len(each) // 50 + 1] for each in pieces])
        if not (spreads := some.std(0)).any():
            return None
        has_level = (np.abs(some.mean(0)) > 2 * spreads).any()
        profile = Profile(some.mean(0) * has_level, float(np.median(spreads[spreads > 0])))
    summaries = [profile.summary(each) for each in pieces]
    peaks, swings = [each.peak for each in summaries], [each.swing for each in summaries]
    steps = np.array([each.steps / each.samples for each in summaries])
    limits = {
        "trials": len(summaries),
        "samples": float(np.median([each.samples for each in summaries])),
        "highest_peak": max(peaks),
        "lowest_peak": min(peaks),
        "usual_peak": float(np.median(peaks)),
        "lowest_swing": min(swings),
        "lowest_step": float(np.median(steps, 1).min()),
        "noisy": float(np.mean([each.noisy > 0 for each in summaries])),
    }
    profile = profile._replace(limits=limits, steps=steps.max(0))
    summaries = [each for each in summaries if each.counted]
    if len(profile.centre) > _MOST_CHANNELS or len(summaries) < 2 * _FOLDS:
        return profile
    measures = []
    for fold in range(_FOLDS):  # a trial is judged as a new one would be: by the others
        others = _with_covariance(
            profile, [s for k, s in enumerate(summaries) if k % _FOLDS != fold]
        )
        form = others.form
        measures += [
            ((form * own.moments).sum(), others.best_swap(own)[0], others.stillness(own).max())
            for own in summaries[fold::_FOLDS]
        ]
    highest = np.quantile(measures, 0.99, axis=0, method="higher").tolist()
    limits |= dict(zip(("distance", "swap", "stillness"), highest, strict=True))
    return _with_covariance(profile, summaries)


def _enough(trials: list[np.ndarray]) -> Iterable[np.ndarray]:
    for signals in trials:
        pieces = min(-(-_LEAST_TRIALS // len(trials)), len(signals) // (4 * _LEAST_SAMPLES))
        yield from np.array_split(signals, max(pieces, 1))


def _with_covariance(profile: Profile, summaries: list[Summary]) -> Profile:
    moments = np.mean([each.moments for each in summaries], 0)
    mean = moments[-1, :-1]
    covariance = moments[:-1, :-1] - np.outer(mean, mean)
    variances = np.diag(covariance).clip(min=0)
    # Few trials show too little of how the channels can vary, and a dead channel nothing.
    floor = (0.002 + 1 / len(summaries)) * np.where(
        variances > 1e-6 * variances.mean(), variances, variances.mean() + 1e-12
    )
    return profile._replace(mean=mean, precision=np.linalg.inv(covariance + np.diag(floor)))
