"""How the cuneate network's weights and receptive fields changed."""

from collections.abc import Sequence

import numpy as np

from zoo.evaluation import skin_figures
from zoo.evaluation.figures import ACCENT, new_figure
from zoo.evaluation.report import Section


def weights_section(
    trace: Sequence[Sequence[float]], kinds: Sequence[str], learned: np.ndarray
) -> Section:
    """`trace` has rows of presentations, each kind of afferent's mean weight, and inhibition."""
    presentations, *by_kind, inhibition = np.array(trace).T
    figure, (excitatory, inhibitory, final) = new_figure(1, 3, 3.3)
    for kind, weights in zip(kinds, by_kind, strict=True):
        excitatory.plot(presentations, weights, label=kind)
    excitatory.set(title="Mean excitatory weight", xlabel="presentations")
    excitatory.legend(frameon=False, fontsize="x-small")
    inhibitory.plot(presentations, inhibition, color=ACCENT)
    inhibitory.set(title="Mean inhibitory weight", xlabel="presentations", ylim=(0, None))
    image = final.imshow(learned, aspect="auto", cmap="magma_r", vmin=0, vmax=1, origin="lower")
    skin_figures.add_colour_bar(final, image, "weight")
    final.set(title="Learned excitatory weights", xlabel="cuneate neuron", ylabel="afferent")
    return Section("Weights over time", "Afferents are named by type and gain.", figure)


def fields_section(
    stages: dict[str, np.ndarray],
    sensors_mm: np.ndarray,
    centres_mm: np.ndarray,
    grid: tuple[int, int],
) -> Section:
    """`stages` are [sensor, neuron] weights before and after learning."""
    places = np.array([(0.15, 0.2), (0.5, 0.45), (0.35, 0.8), (0.85, 0.6)])
    columns, rows = (places * grid).astype(int).T
    neurons = columns * grid[1] + rows
    figure, axes = new_figure(2, len(neurons), 5.6, sharex=True, sharey=True)
    for row, (stage, weights) in zip(axes.reshape(2, -1), stages.items(), strict=True):
        for each, neuron in zip(row, neurons, strict=True):
            style = {"cmap": "magma_r", "vmin": 0, "vmax": 1, "edgecolors": "grey"}
            image = each.scatter(*sensors_mm.T, c=weights[:, neuron], s=90, **style)
            each.plot(*centres_mm[neuron], "+", color="#1f6fb2", ms=12, markeredgewidth=2)
            skin_figures.draw_skin(each, f"{neuron}, {stage}")
            each.label_outer()
    figure.colorbar(image, ax=axes.tolist(), label="weight", shrink=0.6)
    text = (
        "Four neurons (+). Each sensor is coloured by the mean weight of its slowly adapting "
        "afferents."
    )
    return Section("Receptive fields", text, figure)
