"""Error against spiking activity as activity is limited (Ortone et al. 2026, fig. 4a)."""

from typing import Annotated, Any

import torch
from matplotlib.figure import Figure
from pydantic import Field

from zoo.config import load_config
from zoo.evaluation.figures import ACCENT, OURS, new_figure
from zoo.evaluation.report import Section
from zoo.families import SkinLocaliser
from zoo.network import noise_keys
from zoo.presets.base import INPUT
from zoo.presets.skin import SkinSettings
from zoo.studies._skin import FoldOptions, data_sentence, result_row, train_and_test, verdict
from zoo.studies._study import Study

FAMILY = "skin"

SF_DIR, SC_BIO, EFFICIENT = "skin/sf_dir", "skin/sc_bio", "skin/sc_bio_efficient"
PAPER: dict[tuple[str, float], dict[str, float]] = {  # at limits 0 and 1
    (SF_DIR, 0): {"paper_median_mm": 3.05, "paper_rest": 215, "paper_contact": 908},
    (SC_BIO, 0): {"paper_median_mm": 3.19, "paper_rest": 487, "paper_contact": 1675},
    (SF_DIR, 1): {"paper_rest": 11},
    (SC_BIO, 1): {"paper_rest": 5},
}


class Options(FoldOptions):
    # 0 is the config as it is, and 1 has the limits of skin/sc_bio_efficient.
    limits: tuple[Annotated[float, Field(ge=0, le=1)], ...] = Field((0, 0.5, 1), min_length=2)


def run(study: Study, options: Options) -> list[Section]:
    rows, limits = [], sorted(options.limits)
    for config in (SF_DIR, SC_BIO):
        for limit in limits:
            runs, scored = train_and_test(study, options, config, limited(config, limit))
            row = result_row(
                scored, options.block_mm, ["contact_spikes_per_s", "rest_spikes_per_s"]
            )
            if "rest_spikes_per_s" not in row:
                row["rest_spikes_per_s"] = _spikes_per_s_at_baseline(runs[0][0])
            rows.append({"model": config, "limit": limit, **row, **PAPER.get((config, limit), {})})

    direct, free, tight = rows[len(limits) - 1], rows[len(limits)], rows[-1]
    spikes, cost = (
        tight["rest_spikes_per_s"] / max(free["rest_spikes_per_s"], 1e-9),
        tight["median_mm"] / free["median_mm"],
    )
    lead_mm = direct["median_mm"] - tight["median_mm"]
    effects = [
        verdict(
            "limits cut SC-BIO's resting spikes tenfold for at most 15 % more error",
            spikes <= 0.1 and cost <= 1.15,
            f"{spikes:.3f} of the resting spikes, {cost - 1:+.0%} error",
        ),
        verdict(
            "under limits SC-BIO is more accurate than SF-DIR",
            lead_mm > 2 * max(direct["median_sd_mm"], tight["median_sd_mm"]),
            f"{tight['median_mm']:.2f} against {direct['median_mm']:.2f} mm; two s.d. are asked",
        ),
    ]
    return [
        Section("Error against activity", data_sentence(runs[0][1]), _figure(rows), rows),
        Section("Effects", table=effects),
    ]


def limited(config: str, limit: float) -> dict[str, Any]:
    """Overrides that move `config` this far towards the efficient one's caps, decay and size."""
    if not limit:
        return {}
    free, tight = (SkinSettings.parse(load_config(name).model) for name in (config, EFFICIENT))

    def between(name: str, start: Any, end: Any) -> float:
        return (1 - limit) * getattr(start, name) + limit * getattr(end, name)

    overrides: dict[str, Any] = {
        f"model.optimisation.{name}": between(name, free.optimisation, tight.optimisation)
        for name in ("weight_decay", "activity_decay_gain", "activity_decay_scale_hz")
    }
    for name, start in free.network.populations.items():
        end, place = tight.network.populations[name], f"model.network.populations.{name}"
        for key in ("initial_offset_pa", "max_offset_pa"):
            overrides[f"{place}.{key}"] = between(key, start, end)
        if start.min_offset_pa is not None:  # the floor sinks with the cap
            lowered_pa = limit * (start.offset_bounds_pa[1] - end.offset_bounds_pa[1])
            floor_pa = start.min_offset_pa - lowered_pa
            overrides[f"{place}.min_offset_pa"] = floor_pa if limit < 1 else end.min_offset_pa
        if start.size:
            overrides[f"{place}.size"] = round(between("size", start, end))
    return overrides


@torch.no_grad()
def _spikes_per_s_at_baseline(model: SkinLocaliser, duration_s: float = 20.0) -> float:
    """For data with no rest to count in, such as snapshots."""
    counts = model.network(
        {INPUT: model.encoder(model.encoder.baseline[None, None])},
        sample_of_step=model.hold(1 / duration_s).sample_of_step(1),
        noise_keys=noise_keys(0, [0]),
    ).counts
    return sum(float(each.sum()) for each in counts.values()) / duration_s


def _figure(rows: list[dict[str, Any]]) -> Figure:
    figure, panels = new_figure(1, 2, 3.8, sharey=True)
    for axes, state, title in zip(
        panels, ("rest", "contact"), ("At rest", "In contact"), strict=True
    ):
        for config, colour in ((SF_DIR, OURS), (SC_BIO, ACCENT)):
            own = [row for row in rows if row["model"] == config]
            rates, errors, spreads = (
                [row[key] for row in own]
                for key in (f"{state}_spikes_per_s", "median_mm", "median_sd_mm")
            )
            axes.errorbar(rates, errors, spreads, marker="o", color=colour, label=config)
            paper = [row for row in own if "paper_median_mm" in row]
            paper_points = (
                [row[key] for row in paper] for key in (f"paper_{state}", "paper_median_mm")
            )
            label = f"paper's {config.removeprefix('skin/')}"
            axes.plot(*paper_points, "D", color=colour, fillstyle="none", label=label)
        axes.set(
            title=title,
            xlabel="spikes per second, whole network",
            xscale="log" if state == "rest" else "linear",
        )
    panels[0].set_ylabel("median error (mm)")
    handles, labels = panels[0].get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside lower center", ncols=4, frameon=False, fontsize="small"
    )
    return figure
