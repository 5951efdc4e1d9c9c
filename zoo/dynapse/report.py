"""A deployment's report.html."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from zoo.dynapse.hardware import CAM_ENTRIES, SYNAPSE_TYPES, UNUSED, describe_core
from zoo.dynapse.netlist import Netlist
from zoo.dynapse.netlist_file import UNCALIBRATED
from zoo.dynapse.power import SOURCE
from zoo.dynapse.settings import Target
from zoo.dynapse.stages import stage_table
from zoo.evaluation.figures import ACCENT, MUTED, OURS, new_figure
from zoo.evaluation.report import Section, data_kind, format_value


def sections(
    netlist: Netlist, metrics: Mapping[str, Any], target: Target, headline: str
) -> list[Section]:
    chip = "a real board"
    if target.chip == "emulator":
        chip = f"an emulated chip (seed {target.chip_seed}), not silicon"
    stages = (
        f"Test results on {data_kind(metrics)} data. The target "
        f"is {chip}. float is the trained model; quantised is the retrained netlist on an emulated "
        "chip without mismatch; chip_before is that netlist on the target; chip_after is matched "
        f"and fine-tuned, which took {metrics['chip_time_s']['tuning']:.0f} s of chip time."
    )
    if "float_filtered" in metrics:
        stages += " The chip stages use the spatial filter, and so does float_filtered."
    power = [{"µW": state, **parts} for state, parts in metrics["power_breakdown_uw"].items()]
    energies = ", ".join(f"{name} {value:g}" for name, value in target.settings.energies)
    warnings = "".join(f" Warning: {warning}." for warning in metrics["warnings"])
    return [
        Section("Error at each stage", stages, _stages(metrics, headline), stage_table(metrics)),
        Section(
            "Placement and CAM use",
            f"{len(netlist.inputs)} spike generators and {len(netlist.neurons)} neurons. "
            f"{UNCALIBRATED}{warnings}",
            _cam_use(netlist),
            _placement(netlist),
        ),
        Section(
            "Power",
            "An estimate from measured spike rates and the netlist, without static or FPGA power. "
            f"{SOURCE} Used here: {energies}.",
            table=power,
        ),
    ]


def _stages(metrics: Mapping[str, Any], headline: str) -> Figure:
    figure, (axes,) = new_figure(1, 1, 2.4)
    rows = stage_table(metrics)
    colours = [{"chip_before": ACCENT, "chip_after": OURS}.get(r["stage"], MUTED) for r in rows]
    values = [row[headline] for row in rows]
    bars = axes.barh([row["stage"] for row in rows], values, color=colours)
    axes.bar_label(bars, list(map(format_value, values)), padding=4)
    axes.invert_yaxis()
    axes.set_xlabel(headline)
    return figure


def _placement(netlist: Netlist) -> list[dict[str, Any]]:
    rows = []
    for core in np.unique(netlist.cores):
        own = np.flatnonzero(netlist.cores == core)
        kinds = netlist.cam_types[own][netlist.cam_tags[own] != UNUSED]
        rows.append(
            {
                "place": describe_core(core),
                "population": netlist.neurons[own[0]].population,
                "neurons": len(own),
                "senders heard": int(netlist.reaches[:, core].sum()),
                "CAM entries a neuron": len(kinds) / len(own),
            }
            | dict(zip(SYNAPSE_TYPES, np.bincount(kinds, minlength=4) / len(own), strict=True))
        )
    return rows


def _cam_use(netlist: Netlist) -> Figure:
    figure, (board, histogram) = new_figure(1, 2, 3.4, width_ratios=(2, 1))
    use = np.full((len(netlist.reaches.T), 256), np.nan)
    use.flat[netlist.addresses] = netlist.cam_use
    image = board.imshow(use, aspect="auto", vmin=0, vmax=CAM_ENTRIES, interpolation="none")
    board.set_yticks(range(0, len(use), 4), [describe_core(c) for c in range(0, len(use), 4)])
    board.set(xlabel="neuron", title="The board; unused neurons are white")
    figure.colorbar(image, label="CAM entries")
    histogram.hist(netlist.cam_use, np.arange(CAM_ENTRIES + 2) - 0.5, color=OURS)
    histogram.set(xlabel=f"CAM entries, of {CAM_ENTRIES}", ylabel="neurons")
    return figure
