"""Event-related potentials, and the cluster test of Maris and Oostenveld between two of them."""

from typing import NamedTuple

import mne
import numpy as np
from scipy import sparse, stats

from zoo.stimulation.eeg.recording import has_positions

_CLUSTER_FORMING_P = 0.05


class Cluster(NamedTuple):
    start_s: float
    end_s: float
    channels: list[str]
    t_sum: float  # positive where the first condition is the greater
    p_value: float
    mask: np.ndarray  # [channel, time]


class Comparison(NamedTuple):
    times_s: np.ndarray
    t: np.ndarray  # [channel, time]
    clusters: list[Cluster]  # the greatest first


def normalised(epochs: mne.BaseEpochs) -> np.ndarray:
    """[epoch, channel, time], each in standard deviations of its own prestimulus part."""
    return mne.baseline.rescale(epochs.get_data(), epochs.times, (None, 0), mode="zscore")


def compare(
    first: mne.BaseEpochs, second: mne.BaseEpochs, permutations: int = 1000, seed: int = 0
) -> Comparison:
    """A two-sided test on normalised epochs after the stimulus, for independent trials.

    Channels are neighbours by triangulation, and a cluster's statistic is its sum of t.
    """
    after = first.times > 0
    samples = [normalised(each)[..., after].transpose(0, 2, 1) for each in (first, second)]
    if has_positions(first.info):
        neighbours, _ = mne.channels.find_ch_adjacency(first.info, "eeg")
    else:
        neighbours = sparse.eye_array(len(first.ch_names), format="csr")
    t, masks, p_values, _ = mne.stats.spatio_temporal_cluster_test(
        samples,
        threshold=stats.t.isf(_CLUSTER_FORMING_P / 2, len(first) + len(second) - 2),
        n_permutations=permutations,
        stat_fun=mne.stats.ttest_ind_no_p,
        adjacency=neighbours,
        out_type="mask",
        buffer_size=None,
        rng=seed,
    )
    times_s, clusters = first.times[after], []
    for mask, p_value in zip(masks, p_values, strict=True):
        start_s, end_s = times_s[mask.any(1)][[0, -1]].tolist()
        channels = [first.ch_names[index] for index in np.flatnonzero(mask.any(0))]
        t_sum = float(t[mask].sum())
        clusters.append(Cluster(start_s, end_s, channels, t_sum, float(p_value), mask.T))
    return Comparison(times_s, t.T, sorted(clusters, key=lambda cluster: -abs(cluster.t_sum)))
