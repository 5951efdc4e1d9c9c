"""Lagged coherence, and the clustering of the network that it weights."""

import numpy as np
from scipy import fft, signal

BANDS_HZ = {
    "delta": (2, 4),
    "theta": (4, 8),
    "alpha": (8, 13),
    "low beta": (13, 20),
    "high beta": (20, 30),
}


def lagged_coherence(epochs: np.ndarray, rate_hz: float) -> dict[str, np.ndarray]:
    """From [epoch, node, time] to [node, node] for each band (Pascual-Marqui 2007):

        Im(Sxy)² / (Sxx·Syy − Re(Sxy)²)

    S is the cross-spectrum, summed over epochs and over the band up to but without its top.
    Mixing two signals without delay, as volume conduction does, leaves this unchanged. A band
    that the epochs are too short or too slowly sampled for is left out.
    """
    samples = epochs.shape[-1]
    spectra = fft.rfft(signal.detrend(epochs, type="constant") * signal.get_window("hann", samples))
    frequencies_hz = np.arange(spectra.shape[-1]) * rate_hz / samples
    coherence = {}
    for band, (low_hz, high_hz) in BANDS_HZ.items():
        own = spectra[..., (frequencies_hz >= low_hz) & (frequencies_hz < high_hz)]
        if not own.size or high_hz > rate_hz / 2:
            continue
        cross = np.einsum("exf,eyf->xy", own, own.conj(), optimize=True)
        powers = np.outer(cross.diagonal().real, cross.diagonal().real)
        unexplained = powers - cross.real**2
        # Two copies of one signal leave only rounding errors.
        distinct = unexplained > 1e-10 * powers
        coherence[band] = np.divide(
            cross.imag**2, unexplained, np.zeros_like(powers), where=distinct
        )
    return coherence


def clustering(weights: np.ndarray) -> np.ndarray:
    """Each node's weighted clustering coefficient (Onnela et al. 2005), for weights from 0 to 1.

    It is the geometric mean of a triangle's weights, averaged over pairs of the node's neighbours.
    """
    roots = np.cbrt(weights) * (1 - np.eye(len(weights)))
    neighbours = np.count_nonzero(roots, axis=1)
    return np.diag(roots @ roots @ roots) / np.maximum(neighbours * (neighbours - 1), 1)
