"""Error against weight precision and against the map's density (Ortone et al. 2026, fig. 3g)."""

import copy
from typing import Annotated, Any

from matplotlib.figure import Figure
from pydantic import Field

from zoo.evaluation.figures import ACCENT, MUTED, OURS, new_figure
from zoo.evaluation.report import Section
from zoo.families import SkinLocaliser
from zoo.studies._skin import FoldOptions, data_sentence, result_row, test, train_and_test, verdict
from zoo.studies._study import Study

FAMILY = "skin"

PAPER_BITS, PAPER_NEURONS_PER_CM2 = 6, 4.0  # beyond which its error stops falling

Bits = Annotated[int, Field(ge=1, le=32)]


class Options(FoldOptions):
    config: str = "skin/sf_dir"
    bits: tuple[Bits, ...] = Field((2, 3, 4, 5, 6, 8), min_length=1)  # rounded after training
    trained_bits: tuple[Bits, ...] = (2,)  # rounded during training
    neurons: tuple[Annotated[int, Field(ge=16)], ...] = (64, 256, 729, 2025)  # and its own


def run(study: Study, options: Options) -> list[Section]:
    def row(scored: Any) -> dict[str, Any]:
        result = result_row(scored, options.block_mm)
        return result | {"change_pct": 100 * (result["median_mm"] / exact_mm - 1)}

    exact = train_and_test(study, options, options.config)
    exact_mm = result_row(exact.scored, options.block_mm)["median_mm"]
    precision = [{"bits": None, "rounded": "never", **row(exact.scored)}]
    for bits in sorted(options.bits):
        rounded = test([(copy.deepcopy(model).quantise(bits), data) for model, data in exact.runs])
        precision.append({"bits": bits, "rounded": "after training", **row(rounded.scored)})
    for bits in sorted(options.trained_bits):
        aware = train_and_test(study, options, options.config, {"model.network.weight_bits": bits})
        precision.append({"bits": bits, "rounded": "during training", **row(aware.scored)})

    maps = [exact] + [
        train_and_test(study, options, options.config, {"model.map.neurons": n})
        for n in options.neurons
    ]
    density = [_density(each.runs[0][0]) | row(each.scored) for each in maps]
    density.sort(key=lambda each: each["neurons"])

    effects = []
    if fine := [each["change_pct"] for each in precision[1:] if each["bits"] >= PAPER_BITS]:
        claim = f"{PAPER_BITS} bits or more match exact weights"
        effects.append(
            verdict(claim, max(fine) <= 3, f"at most {max(fine):+.1f} %; 3 % is allowed")
        )
    dense = [
        each["median_mm"] for each in density if each["neurons_per_cm2"] >= PAPER_NEURONS_PER_CM2
    ]
    claim = f"error stops falling beyond {PAPER_NEURONS_PER_CM2:g} neurons per cm²"
    if len(dense) > 1:
        evidence = f"{dense[0]:.2f} mm on the sparsest such map, {dense[-1]:.2f} on the densest"
        effects.append(verdict(claim, dense[0] <= 1.1 * dense[-1], f"{evidence}; 10 % is allowed"))
    else:
        effects.append(verdict(claim, None, "fewer than two maps are that dense"))
    return [
        Section(
            "Weight precision",
            data_sentence(exact.runs[0][1]),
            _figure(precision, density),
            precision,
        ),
        Section("Map density", table=density),
        Section("Effects", table=effects),
    ]


def _density(model: SkinLocaliser) -> dict[str, float]:
    positions_mm = model.map.positions_mm.numpy()
    spacing_mm = float(model.map.sigma_mm) / model.settings.map.sigma_spacings
    return {"neurons": len(positions_mm), "neurons_per_cm2": 100 / spacing_mm**2}


def _figure(precision: list[dict[str, Any]], density: list[dict[str, Any]]) -> Figure:
    def draw(axes: Any, rows: list[dict[str, Any]], x: str, **style: Any) -> None:
        axes.errorbar(
            *([row[key] for row in rows] for key in (x, "median_mm", "median_sd_mm")),
            marker="o",
            **style,
        )

    figure, (by_bits, by_density) = new_figure(1, 2, 3.6)
    for when, colour in (("after training", OURS), ("during training", ACCENT)):
        draw(
            by_bits,
            [row for row in precision if row["rounded"] == when],
            "bits",
            color=colour,
            label=f"rounded {when}",
        )
    by_bits.axhline(precision[0]["median_mm"], color="black", linewidth=0.8, label="exact weights")
    draw(by_density, density, "neurons_per_cm2", color=OURS)
    for axes, at, label in (
        (by_bits, PAPER_BITS, "bits"),
        (by_density, PAPER_NEURONS_PER_CM2, "neurons per cm²"),
    ):
        axes.axvline(at, color=MUTED, linestyle="--", label="the paper's plateau begins")
        axes.set(xlabel=label, ylabel="median error (mm)", ylim=(0, None))
        axes.legend(frameon=False, fontsize="small")
    return figure
