"""A deployment's report.html."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from zoo.dynapse.comparison import Comparison
from zoo.dynapse.hardware import CAM_ENTRIES, SYNAPSE_TYPES, UNUSED, describe_core
from zoo.dynapse.netlist import Netlist
from zoo.dynapse.netlist_file import note_on_biases
from zoo.dynapse.power import SOURCE
from zoo.dynapse.settings import Target
from zoo.dynapse.stages import stage_table
from zoo.dynapse.verdict import REPAIRS, loss_table
from zoo.evaluation.figures import ACCENT, MUTED, OURS, draw_raster, new_figure, plain
from zoo.evaluation.report import Section, data_kind, format_value

_MOST_TRACES = 8


def sections(
    netlist: Netlist, metrics: Mapping[str, Any], target: Target, headline: str, trial: Comparison
) -> list[Section]:
    chip = f"the real board {target.serial_number or ''}".strip()
    if target.chip == "emulator":
        chip = f"an emulated chip (seed {target.chip_seed}), not silicon"
    reference, result = (
        format_value(each[headline])
        for each in (metrics.get("float_filtered", metrics["float"]), metrics["chip_after"])
    )
    summary = (
        f"On {data_kind(metrics)} test data the {headline} is {result} on the chip, and "
        f"{reference} in software with the same readout. The target is {chip}. With a chip "
        f"that never fires it would be {format_value(metrics['without_chip'])}."
    )
    stages = (
        "float is the trained model. lowered is its netlist, and quantised that netlist after "
        "retraining, both on an emulated chip without mismatch. chip_before is the retrained "
        "netlist on the target, and chip_after is matched and fine-tuned there."
    )
    if "float_filtered" in metrics:
        stages += " float_filtered and all later stages use the spatial filter."
    power = [{"µW": state, **parts} for state, parts in metrics["power_breakdown_uw"].items()]
    energies = ", ".join(f"{name} {value:g}" for name, value in target.settings.energies)
    losses, unusual = loss_table(metrics, headline), metrics["unusual_biases"]
    return [
        Section("Result", summary),
        *(Section("Warning", f"{each[0].upper()}{each[1:]}.") for each in metrics["warnings"]),
        Section(
            "What was lost, and why",
            _about_losses(metrics, headline),
            _losses(losses, headline),
            losses,
        ),
        Section("Each stage", stages, table=stage_table(metrics)),
        Section(
            "The chip beside the model",
            "The first test trial, with the same input spikes.",
            _side_by_side(trial, {label.population for label in netlist.neurons}),
        ),
        Section(
            "Biases",
            f"{note_on_biases(netlist)} {len(unusual) or 'None'} of those in use lie outside the "
            "range of 23 public sets"
            + ", so no one is known to have tried them." * bool(unusual)
            + "." * (not unusual),
            table=unusual,
        ),
        Section(
            "Placement and CAM use",
            f"{len(netlist.inputs)} spike generators and {len(netlist.neurons)} neurons.",
            _cam_use(netlist),
            _placement(netlist),
        ),
        Section(
            "Board time",
            "What the driver waits, in minutes. Configuration and uploads over USB come on top.",
            table=[{purpose: each / 60 for purpose, each in metrics["board_time_s"].items()}],
        ),
        Section(
            "Power",
            "An estimate from measured spike rates and the netlist, without static or FPGA power. "
            f"{SOURCE} Used here: {energies}.",
            table=power,
        ),
    ]


def _about_losses(metrics: Mapping[str, Any], headline: str) -> str:
    text = f"The test {headline} without each step and with it, all with the same readout. "
    if "single_steps" in metrics:
        text += (
            "The first four are each taken alone, from the trained model; only the chip's neuron, "
            "which can have no delays, starts from the row above it. "
        )
    text += "Mismatch is all that sets the target apart from an ideal chip."
    if metrics["readout_tuned"]:
        text += " Retraining and fine-tuning also move the readout's trained weights."
    if validation := metrics["validation"]:
        before, after = (format_value(validation[key]) for key in ("before", "after"))
        text += f" Fine-tuning began at a validation {validation['metric']} of {before}"
        text += f", and ended at {after}"
        text += ": it made things worse, and was undone." if validation["undone"] else "."
    return text


def _losses(rows: Sequence[Mapping[str, Any]], headline: str) -> Figure:
    figure, (axes,) = new_figure(1, 1, 0.9 + 0.3 * len(rows))
    changes = [row["change"] for row in rows]
    colours = [OURS if row["step"] in REPAIRS else ACCENT for row in rows]
    bars = axes.barh([row["step"] for row in rows], changes, color=colours)
    axes.bar_label(bars, [f"{each:+.2g}" if each else "0" for each in changes], padding=4)
    axes.axvline(0, color=MUTED, linewidth=0.8)
    axes.invert_yaxis()
    axes.use_sticky_edges = False
    axes.margins(x=0.12)
    axes.set_xlabel(f"change in {headline}")
    return figure


def _side_by_side(trial: Comparison, on_chip: Collection[str]) -> Figure:
    populations = [name for name in trial.sizes if name in on_chip]
    rows = 1 + len(populations)
    figure, panels = new_figure(rows, 2, 0.6 + 1.9 * rows, sharex=True, sharey="row")
    shown = trial.model.estimates.nan_to_num().abs().sum(0).argsort(descending=True).tolist()
    ends_s = np.arange(trial.bin_steps, trial.steps + 1, trial.bin_steps) * trial.dt_ms / 1000
    for column, (title, side) in enumerate((("model", trial.model), ("chip", trial.chip))):
        traces, *rasters = panels[column::2]
        for number, k in enumerate(sorted(shown[:_MOST_TRACES])):
            if side is trial.chip:
                traces.plot(
                    ends_s, trial.model.estimates[:, k], ":", color=f"C{number}", linewidth=1
                )
            traces.plot(
                ends_s, side.estimates[:, k], color=f"C{number}", label=plain(trial.names[k])
            )
        traces.set_title(title + ", with the model dotted" * column)
        for axes, name in zip(rasters, populations, strict=True):
            draw_raster(axes, name, side.spikes[name], trial.sizes[name], trial.dt_ms)
        rasters[-1].set(xlabel="time (s)", xlim=(0, ends_s[-1]))
    panels[0].set_ylabel("estimate")
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=_MOST_TRACES,
        frameon=False,
    )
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
