"""The texture family's plots."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from zoo.evaluation.figures import OURS, plain
from zoo.evaluation.psychophysics import clopper_pearson

_MOST_CLASSES_WITH_COUNTS = 25


def draw_confusion(
    axes: Axes, counts: np.ndarray, truths: Sequence[str], answers: Sequence[str]
) -> None:
    """`counts` is [truth, answer]. The colour is each row's share."""
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    size = float(np.clip(170 / len(truths), 3, 9))
    short = [
        [plain(name if len(name) < 25 else name[:23] + "…") for name in each]
        for each in (answers, truths)
    ]
    axes.set_xticks(
        range(len(answers)), short[0], rotation=45, ha="right", rotation_mode="anchor", size=size
    )
    axes.set_yticks(range(len(truths)), short[1], size=size)
    axes.set(xlabel="answer", ylabel="truth")
    for row, column in np.argwhere(counts) if len(truths) <= _MOST_CLASSES_WITH_COUNTS else ():
        colour = "white" if shares[row, column] > 0.6 else "black"
        axes.text(
            column, row, counts[row, column], ha="center", va="center", color=colour, size=size
        )


def draw_fractions(
    axes: Axes,
    levels: np.ndarray,
    outcomes: np.ndarray,
    label: str,
    colour: str = OURS,
    shift: float = 0.0,
) -> None:
    """The share of true outcomes at each level, with its Clopper-Pearson interval."""
    distinct = np.unique(levels)
    groups = [outcomes[levels == level] for level in distinct]
    shares = np.array([group.mean() for group in groups])
    bounds = np.array([clopper_pearson(int(group.sum()), len(group)) for group in groups]).T
    axes.errorbar(
        distinct + shift, shares, np.abs(bounds - shares), fmt="o", color=colour, label=label
    )
    axes.set_ylim(-0.04, 1.04)
