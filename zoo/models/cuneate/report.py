"""The cuneate family's part of report.html."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from zoo.evaluation import skin_figures
from zoo.evaluation.figures import ACCENT, new_figure
from zoo.evaluation.report import Section
from zoo.models.cuneate.fields import seed_weights
from zoo.models.cuneate.scoring import responses, score
from zoo.models.skin.report import contacts_figure

if TYPE_CHECKING:
    from zoo.models.cuneate.nucleus import CuneateNucleus


def caveat(model: "CuneateNucleus") -> str:
    if model.constants_from_file:
        return "The membrane constants were read from a file."
    return "The bundled membrane constants are stand-ins, so this does not reproduce the paper."


def sections(model: "CuneateNucleus", data: Any) -> list[Section]:
    presses = responses(model, data.test_dataloader())
    scored = [score(model, press) for press in presses if len(press.true_mm)]
    learned = [weights_section(model), fields_section(model)]
    if not scored:
        return learned
    text = "Test presses, at most 250 on the left. A miss is scored at the map's centre."
    figure = contacts_figure(scored, model.sensors_mm.numpy())
    return [Section("Where the contacts were found", f"{text} {caveat(model)}", figure), *learned]


def weights_section(model: "CuneateNucleus") -> Section:
    presentations, *by_kind, inhibition = np.array(model.weight_trace).T
    figure, (excitatory, inhibitory, final) = new_figure(1, 3, 3.3)
    for kind, weights in zip(model.settings.encoder.kinds, by_kind, strict=True):
        excitatory.plot(presentations, weights, label=kind)
    excitatory.set(title="Mean excitatory weight", xlabel="presentations")
    excitatory.legend(frameon=False, fontsize="x-small")
    inhibitory.plot(presentations, inhibition, color=ACCENT)
    inhibitory.set(title="Mean inhibitory weight", xlabel="presentations", ylim=(0, None))
    weights = model.synapses.excitatory.numpy()
    image = final.imshow(weights, aspect="auto", cmap="magma_r", vmin=0, vmax=1, origin="lower")
    skin_figures.add_colour_bar(final, image, "weight")
    final.set(title="Learned excitatory weights", xlabel="cuneate neuron", ylabel="afferent")
    return Section("Weights over time", "Afferents are named by type and gain.", figure)


def fields_section(model: "CuneateNucleus") -> Section:
    text = (
        "Four neurons (+). Each sensor is coloured by the mean weight of its slowly adapting "
        "afferents."
    )
    return Section("Receptive fields", text, _fields_figure(model))


def _fields_figure(model: "CuneateNucleus") -> Figure:
    centres_mm, sensors_mm = model.centres_mm.numpy(), model.sensors_mm.numpy()
    slow = len(model.settings.encoder.slow_gains)
    by_kind = model.synapses.excitatory.numpy().reshape(-1, len(sensors_mm), len(centres_mm))
    stages = {
        "seed": seed_weights(centres_mm, sensors_mm, float(model.radius_mm)),
        "learned": by_kind[:slow].mean(0),
    }
    shares = np.array([(0.15, 0.2), (0.5, 0.45), (0.35, 0.8), (0.85, 0.6)])
    columns, rows = (shares * model.settings.fields.grid).astype(int).T
    neurons = columns * model.settings.fields.grid[1] + rows
    figure, axes = new_figure(2, len(neurons), 5.6, sharex=True, sharey=True)
    for row, (stage, weights) in zip(axes.reshape(2, -1), stages.items(), strict=True):
        for each, neuron in zip(row, neurons, strict=True):
            style = {"cmap": "magma_r", "vmin": 0, "vmax": 1, "edgecolors": "grey"}
            image = each.scatter(*sensors_mm.T, c=weights[:, neuron], s=90, **style)
            each.plot(*centres_mm[neuron], "+", color="#1f6fb2", ms=12, markeredgewidth=2)
            skin_figures.draw_skin(each, f"{neuron}, {stage}")
            each.label_outer()
    figure.colorbar(image, ax=axes.tolist(), label="weight", shrink=0.6)
    return figure
