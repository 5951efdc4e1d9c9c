"""The nerve's cross-section with an electrode's field."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.tri import Triangulation

from zoo.evaluation.figures import INK
from zoo.stimulation.nerve.anatomy import Nerve
from zoo.stimulation.nerve.conductor import Potential
from zoo.stimulation.nerve.electrodes import Electrode

FIELD_LABEL = "potential (mV for each µA)"

_MARGIN_MM = 0.15
_LEVELS = np.geomspace(0.01, 10, 25)


def draw_field(
    axes: Axes, nerve: Nerve, electrode: Electrode, potential: Potential
) -> ScalarMappable:
    """In the electrode's plane, on a scale that is the same for every field."""
    section, values = potential.section, potential.mv_per_ua[0]
    hidden = np.isnan(values)[section.triangles].any(1)
    x_mm, y_mm = section.nodes_mm.T
    mesh = Triangulation(x_mm, y_mm, section.triangles, hidden)
    shown = np.clip(np.nan_to_num(values), 1.001 * _LEVELS[0], 0.999 * _LEVELS[-1])
    axes.tricontourf(mesh, shown, _LEVELS, norm=LogNorm(_LEVELS[0], _LEVELS[-1]), cmap="YlGnBu")
    for shape in (nerve.outline, *nerve.fascicles.values()):
        axes.plot(*shape.exterior.xy, color=INK, linewidth=0.6)
    axes.fill(*electrode.footprint.exterior.xy, color="#5b6470", linewidth=0.5, zorder=3)
    axes.fill(*electrode.metal.exterior.xy, color="#d62728", linewidth=1, zorder=3)
    left, bottom, right, top = nerve.outline.union(electrode.metal).buffer(_MARGIN_MM).bounds
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    return ScalarMappable(LogNorm(_LEVELS[0], _LEVELS[-1]), "YlGnBu")
