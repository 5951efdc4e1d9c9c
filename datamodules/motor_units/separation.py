"""Convolutive blind source separation of one electrode grid, after Negro et al. 2016.

The extended signal (each channel with its delayed copies) is never built, so memory stays near
the size of the EMG.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, signal

_WAVEFORM_S = 0.025  # on each side of a spike
_FIXED_POINT_STEPS = 12
_REFINEMENTS = 4
_LARGEST_SOURCE_SD = 8.0  # the contrast stops growing here, or one artefact would capture it
_LEAST_SPIKES = 10


class Source(NamedTuple):
    spikes: np.ndarray  # samples
    silhouette: float
    threshold: float  # between the two classes of peaks
    vector: np.ndarray  # [extension · channel], to be applied to the filtered EMG
    # The spikes' usual s², less the part that any filter fitted to so few spikes would show.
    excess: float = math.inf


class Extended:
    """Products with the matrix whose row t is emg[t : t + extension], flattened.

    Each is a correlation in time, so it is done by FFT on overlapping blocks (overlap-save).
    """

    def __init__(self, emg: np.ndarray, extension: int) -> None:
        self._samples, self._extension = len(emg), extension
        self._size = fft.next_fast_len(8 * extension, real=True)
        self._hop = self._size - extension + 1
        padded = np.pad(emg, ((0, self._size - 1), (0, 0)))
        blocks = np.lib.stride_tricks.sliding_window_view(padded, self._size, 0)[:: self._hop]
        self._spectra = fft.rfft(blocks).transpose(2, 0, 1).copy()  # [frequency, block, channel]

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """The sources [time, source] of `vectors` [extension · channel, source]."""
        sources = vectors.shape[1]
        blocks = self._correlate(self._spectra, vectors.reshape(self._extension, -1, sources))
        projected = blocks[: self._hop].swapaxes(0, 1).reshape(-1, sources)[: self._samples]
        projected[self._samples - self._extension + 1 :] = 0  # these rows run off the end
        return projected

    def weighted_sum(self, weights: np.ndarray) -> np.ndarray:
        """The sums of the rows, [extension · channel, source], under `weights` [time, source]."""
        sources = weights.shape[1]
        padded = np.pad(weights, ((0, -len(weights) % self._hop), (0, 0)))
        blocks = padded.reshape(-1, self._hop, sources).swapaxes(0, 1)
        lags = self._correlate(self._spectra.swapaxes(1, 2), blocks)
        return lags[: self._extension].reshape(-1, sources)

    def _correlate(self, spectra: np.ndarray, taps: np.ndarray) -> np.ndarray:
        return fft.irfft(spectra @ fft.rfft(taps, self._size, 0).conj(), self._size, 0)


def whitening(emg: np.ndarray, extension: int) -> np.ndarray:
    """[extension · channel, component]. Components at the noise floor are dropped."""
    channels = emg.shape[1]
    # The covariance of two delayed copies depends only on the difference of their delays.
    emg = emg.astype(float)
    lagged = [emg[: len(emg) - lag].T @ emg[lag:] / len(emg) for lag in range(extension)]
    blocks = [
        [lagged[j - i] if j >= i else lagged[i - j].T for j in range(extension)]
        for i in range(extension)
    ]
    variances, axes = linalg.eigh(np.block(blocks), driver="evd")
    floor = max(variances[: max(extension * channels // 2, 1)].mean(), 1e-9 * variances[-1])
    kept = variances > floor
    return (axes[:, kept] / np.sqrt(variances[kept])).astype(np.float32)


def peaks_of(source: np.ndarray, least_gap: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples and heights of the peaks of s·|s|."""
    pulses = np.square(np.maximum(source, 0), dtype=float)
    peaks = signal.find_peaks(pulses, distance=least_gap)[0]
    return peaks, pulses[peaks]


def two_means(heights: np.ndarray) -> tuple[float, float]:
    """The threshold of k-means with two classes, which is exact on a line, and the silhouette.

    The silhouette is that of Negro et al.: (B − W)/max(B, W), where W and B are the summed
    squared distances of the spikes from their own centroid and from that of the noise.
    """
    if len(heights) < 2 * _LEAST_SPIKES:
        return math.inf, 0.0
    ordered = np.sort(heights)
    ordered = np.minimum(ordered, ordered[-_LEAST_SPIKES])  # a few artefacts are not a class
    below, sums = np.arange(1, len(ordered)), np.cumsum(ordered)[:-1]
    noise, spike = sums / below, (ordered.sum() - sums) / below[::-1]
    cut = int(np.argmax(below * below[::-1] * (spike - noise) ** 2))
    within, between = (np.square(ordered[cut + 1 :] - c[cut]).sum() for c in (spike, noise))
    return (noise[cut] + spike[cut]) / 2, (between - within) / max(between, within, 1e-30)


def waveform(emg: np.ndarray, spikes: np.ndarray, reach: int) -> np.ndarray:
    """The spike-triggered average, [2·reach + 1, channel]."""
    inside = spikes[(spikes >= reach) & (spikes < len(emg) - reach)]
    windows = np.lib.stride_tricks.sliding_window_view(emg.ravel(), (2 * reach + 1) * emg.shape[1])
    total = windows[(inside - reach) * emg.shape[1]].sum(0)
    return total.reshape(-1, emg.shape[1]) / max(len(inside), 1)


class Separator:
    """Finds sources in rounds. What is peeled off is gone from the later rounds."""

    def __init__(self, emg: np.ndarray, rate_hz: float, extension: int, least_gap: int) -> None:
        self.emg, self.residual = emg, emg.copy()
        self.extension, self.least_gap = extension, least_gap
        self.reach = round(_WAVEFORM_S * rate_hz) + extension
        self.white = whitening(emg, extension)

    def search(self, starts: int, random: np.random.Generator) -> list[Source]:
        """A source for each start; many are the same unit, and many are none."""
        extended = Extended(self.residual, self.extension)
        sources = self._detect(extended, self._fast_ica(extended, self._starts(starts, random)))
        for _ in range(_REFINEMENTS):
            sources = self._detect(extended, self._refined(self.residual, sources))
        return sources

    def settle(self, sources: list[Source]) -> list[Source]:
        """Refine on the whole signal, which is all that a later recording will offer."""
        extended = Extended(self.emg, self.extension)
        for _ in range(2):
            sources = self._detect(extended, self._refined(self.emg, sources))
        return sources

    def peel_off(self, spikes: np.ndarray) -> None:
        shape = waveform(self.residual, spikes, self.reach)
        # A step at the ends would be the sharpest event left, and whitening would find it first.
        shape *= signal.windows.tukey(len(shape), 0.4)[:, None]
        for spike in spikes[(spikes >= self.reach) & (spikes < len(self.emg) - self.reach)]:
            self.residual[spike - self.reach : spike + self.reach + 1] -= shape

    def delay(self, spikes: np.ndarray) -> int:
        """From a source's peak to the peak of its action potential, in samples."""
        return int(np.square(waveform(self.emg, spikes, self.reach)).sum(1).argmax()) - self.reach

    def _starts(self, starts: int, random: np.random.Generator) -> np.ndarray:
        """The most active of some random moments, at which some unit is likely to fire."""
        times = random.integers(len(self.emg) - self.extension, size=40 * starts)
        rows = self.residual[times[:, None] + np.arange(self.extension)].reshape(len(times), -1)
        whitened = rows @ self.white
        active = np.argsort(np.square(whitened).sum(1))[-4 * starts :]
        return whitened[random.choice(active, starts, replace=False)].T

    def _fast_ica(self, extended: Extended, vectors: np.ndarray) -> np.ndarray:
        """The fixed point w ← E[z·g(wᵀz)] − E[g′]·w of the skewness contrast, for all starts."""
        for _ in range(_FIXED_POINT_STEPS):
            vectors = _unit_length(vectors)
            sources = extended.project(self.white @ vectors)
            sources = np.clip(sources, -_LARGEST_SOURCE_SD, _LARGEST_SOURCE_SD)
            moment = self.white.T @ extended.weighted_sum(np.square(sources))
            vectors = moment - 2 * sources.sum(0) * vectors
        return vectors

    def _detect(self, extended: Extended, vectors: np.ndarray) -> list[Source]:
        if not vectors.size:
            return []
        applied, sources = self.white @ _unit_length(vectors), []
        for vector, source in zip(applied.T, extended.project(applied).T, strict=True):
            peaks, heights = peaks_of(source, self.least_gap)
            threshold, silhouette = two_means(heights)
            if (count := (spikes := heights > threshold).sum()) >= _LEAST_SPIKES:
                excess = np.median(heights[spikes]) - self.white.shape[1] / count
                sources.append(Source(peaks[spikes], silhouette, threshold, vector, excess))
        return sources

    def _refined(self, emg: np.ndarray, sources: list[Source]) -> np.ndarray:
        """Each vector becomes the mean whitened signal at its spikes, at the clearest delay."""
        vectors = {}
        for source in sources:
            shape = waveform(emg, source.spikes, self.reach)
            delays = np.arange(len(shape) - self.extension + 1)[:, None]
            rows = shape[delays + np.arange(self.extension)].reshape(len(delays), -1)
            whitened = rows @ self.white
            best = int(np.square(whitened).sum(1).argmax())
            vectors[(source.spikes + best).tobytes()] = whitened[best]  # once for equal trains
        return np.array(list(vectors.values())).T


def _unit_length(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=0), np.float32(1e-30))
