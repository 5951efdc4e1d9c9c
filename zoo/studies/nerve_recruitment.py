"""Oddo et al. 2016, Figs 7 and 8: do a microneedle and a TIME need the same charge?

`--data.path` takes a table of your own nerve's outlines.
"""

import logging
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveInt
from scipy import stats

from _somatozoo.errors import InputError, concerning
from _somatozoo.settings import Settings
from zoo.evaluation.figures import ACCENT, MUTED, OURS, new_figure
from zoo.evaluation.report import Section
from zoo.stimulation import RESEARCH_ONLY, Pulse
from zoo.stimulation.nerve.anatomy import Nerve, diameter_mm
from zoo.stimulation.nerve.conductor import Potential, solve
from zoo.stimulation.nerve.electrodes import Electrode
from zoo.stimulation.nerve.figures import FIELD_LABEL, draw_field
from zoo.stimulation.nerve.placement import Placement
from zoo.stimulation.nerve.recruitment import (
    HybridModel,
    Population,
    level_for,
    recruitment_curve,
)
from zoo.studies._study import Study, write_table

log = logging.getLogger(__name__)

FAMILY = None

PAPER = "p > 0.05"  # over 45 and 90 cases; it gives no more of the test
_NAMES = {"tip": "needle", "left": "TIME, left site", "right": "TIME, right site"}
_COLOURS = {"tip": ACCENT, "left": OURS, "right": "#3aa6a0"}


class Populations(Settings):
    """In a fascicle of each size. With three placements, these are the paper's 45 and 90 cases."""

    large: NonNegativeInt = 9
    medium: NonNegativeInt = 5
    small: NonNegativeInt = 1


class Options(HybridModel):
    fibres: PositiveInt = 20  # the paper has 100
    populations: Populations = Populations()
    placements: tuple[Placement, ...] = Field(("within", "close", "shielded"), min_length=1)
    fraction: Annotated[float, Field(ge=1e-6, le=1)] = 0.1  # whose charge is compared
    pulse: Pulse = Pulse()


class Source(NamedTuple):
    """An active site, placed for the fascicle of one size."""

    size: str
    placement: str
    electrode: str
    site: str
    body: Electrode
    potential: Potential


class Case(NamedTuple):
    source: Source
    number: int  # of the population in its fascicle
    population: Population
    thresholds_nc: np.ndarray

    @property
    def labels(self) -> dict[str, Any]:
        size, placement, electrode, site, *_ = self.source
        names = {"fascicle": size, "placement": placement, "electrode": electrode, "site": site}
        return names | {"population": self.number}


def run(study: Study, options: Options) -> list[Section]:
    path, seed = study.file_and_seed()
    if path is None:
        nerve = options.nerve(None, seed)
    else:
        assert study.read_outlines
        with concerning(path):
            nerve = options.nerve(study.read_outlines(path), seed)
    targets = {
        size: name
        for size, name in nerve.representatives().items()
        if getattr(options.populations, size)
    }
    if not targets:
        raise InputError("study.populations puts no population into any fascicle of this nerve")
    cases = simulate(nerve, targets, options, seed)
    charges_nc = np.array([level_for(case.thresholds_nc, options.fraction) for case in cases])
    write_table(
        study.out / "cases.csv",
        [
            case.labels | {"charge_nc": charge_nc}
            for case, charge_nc in zip(cases, charges_nc.tolist(), strict=True)
        ],
    )
    write_table(study.out / "thresholds.csv", [row for case in cases for row in fibre_rows(case)])
    return [
        fields(nerve, targets, cases, "generated" if path is None else f"read from {path.name}"),
        curves(cases, options.pulse),
        comparison(cases, charges_nc, options),
    ]


def simulate(nerve: Nerve, targets: dict[str, str], options: Options, seed: int) -> list[Case]:
    # All electrodes are placed first, so that a fault shows before the long part.
    placements = options.placements[:1] if options.site_mm else dict.fromkeys(options.placements)
    placed = {
        size: {
            ("given" if options.site_mm else placement, kind): body
            for placement in placements
            for kind, body in options.electrodes(nerve, target, placement).items()
        }
        for size, target in targets.items()
    }
    cases = []
    for size, bodies in placed.items():
        count = getattr(options.populations, size)
        populations = options.populations_in(nerve, targets[size], count, [*bodies.values()], seed)
        log.info("%s fascicle: solving %d fields", size, len(bodies))
        jobs = [(nerve, body, options.conductor) for body in bodies.values()]
        solved = options.in_parallel(solve, jobs)
        sources = [
            Source(size, *key, site, body, potential)
            for (key, body), by_site in zip(bodies.items(), solved, strict=True)
            for site, potential in by_site.items()
        ]
        for number, population in enumerate(populations):
            log.info("%s fascicle: population %d of %d", size, number + 1, count)
            potentials = [source.potential for source in sources]
            thresholds_ua = options.thresholds_ua(population, potentials, options.pulse)
            cases += [
                Case(source, number, population, own_ua * options.pulse.width_us / 1000)
                for source, own_ua in zip(sources, thresholds_ua, strict=True)
            ]
    return cases


def fibre_rows(case: Case) -> list[dict[str, Any]]:
    positions_mm, diameters_um, _ = case.population
    values = np.column_stack([positions_mm, diameters_um, case.thresholds_nc]).round(5)
    names = ("x_mm", "y_mm", "diameter_um", "threshold_nc")
    return [case.labels | dict(zip(names, row, strict=True)) for row in values.tolist()]


def fields(nerve: Nerve, targets: dict[str, str], cases: Sequence[Case], origin: str) -> Section:
    """Of the largest target."""
    own = [case for case in cases if case.source.size == cases[0].source.size]
    sources = [case.source for case in own if case.number == 0]
    rows = len(sources) // len(_NAMES)
    figure, panels = new_figure(rows, len(_NAMES), 0.5 + 1.95 * rows, sharex=True, sharey=True)
    positions_mm = np.concatenate(
        [c.population.positions_mm for c in own if c.source is sources[0]]
    )
    for axes, source in zip(panels, sources, strict=True):
        scale = draw_field(axes, nerve, source.body, source.potential)
        axes.plot(*positions_mm.T, ".", color="white", markersize=1)
        axes.set_title(f"{_NAMES[source.site]}; {source.placement}", fontsize="medium")
        axes.set(xlabel="x (mm)", ylabel="y (mm)")
        axes.label_outer()
    figure.colorbar(scale, ax=list(panels), label=FIELD_LABEL, aspect=12 * rows)
    table = [
        {"fascicle": size, "name": name, "diameter_mm": diameter_mm(nerve.fascicles[name])}
        for size, name in targets.items()
    ]
    text = (
        f"Simulated. {RESEARCH_ONLY} The nerve was {origin}, and has {len(nerve.fascicles)} "
        f"fascicles; these are the targets. The figure shows the electrode's plane for the "
        f"{sources[0].size} one, with bare metal in red and the fibres in white."
    )
    return Section("Fields", text, figure, table)


def curves(cases: Sequence[Case], pulse: Pulse) -> Section:
    everything = np.concatenate([case.thresholds_nc for case in cases] + [[pulse.charge_nc]])
    everything = everything[np.isfinite(everything)]
    charges_nc = np.geomspace(everything.min() / 1.3, everything.max() * 1.3, 300)
    sizes, placements = (list(dict.fromkeys(case.source[i] for case in cases)) for i in (0, 1))
    height = 0.8 + 2 * len(sizes)
    figure, panels = new_figure(len(sizes), len(placements), height, sharex=True, sharey=True)
    table = []
    for axes, key in zip(panels, [(s, p) for s in sizes for p in placements], strict=True):
        row: dict[str, Any] = dict(zip(("fascicle", "placement"), key, strict=True))
        for site, name in _NAMES.items():
            own = [c.thresholds_nc for c in cases if c.source[:2] == key and c.source.site == site]
            percent = 100 * np.array([recruitment_curve(each, charges_nc) for each in own])
            mean, error = percent.mean(0), stats.sem(percent) if len(own) > 1 else 0
            axes.plot(charges_nc, mean, color=_COLOURS[site], label=name)
            axes.fill_between(
                charges_nc, mean - error, mean + error, color=_COLOURS[site], alpha=0.2, linewidth=0
            )
            column = "needle" if site == "tip" else f"time_{site}"
            row[column] = float(np.mean(np.array(own) <= pulse.charge_nc))
        table.append(row)
        axes.axvline(pulse.charge_nc, color=MUTED, linestyle=":")
        axes.set_title("{} fascicle; {}".format(*key), fontsize="medium")
        axes.set(xscale="log", xlabel="charge of a phase (nC)", ylabel="recruited (%)")
        axes.label_outer()
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=3, frameon=False)
    text = (
        f"Mean and standard error over populations, for phases of {pulse.width_us:g} µs. The table "
        f"has the fraction of fibres whose threshold is at most {pulse.charge_nc:g} nC, the dotted "
        "line. thresholds.csv has every fibre."
    )
    return Section("Recruitment", text, figure, table)


def comparison(cases: Sequence[Case], charges_nc: np.ndarray, options: Options) -> Section:
    placement = np.array([case.source.placement for case in cases])
    is_needle = np.array([case.source.electrode == "needle" for case in cases])
    groups = {"all": np.ones(len(cases), bool)}
    groups |= {name: placement == name for name in dict.fromkeys(placement.tolist())}
    table: list[dict[str, Any]] = []
    for name, own in groups.items():
        needle_nc, time_nc = charges_nc[own & is_needle], charges_nc[own & ~is_needle]
        test = stats.kruskal(needle_nc, time_nc) if len(set(charges_nc[own])) > 1 else (0.0, 1.0)
        table.append(
            {
                "placement": name,
                "needle_cases": len(needle_nc),
                "time_cases": len(time_nc),
                "needle_median_nc": float(np.median(needle_nc)),
                "time_median_nc": float(np.median(time_nc)),
                "kruskal_wallis_h": float(test[0]),
                "p_value": float(test[1]),
                "paper": PAPER if name == "all" else None,
            }
        )
    figure, [axes] = new_figure(1, 1, 3.2)
    names = list(groups)[1:]
    for index, (site, label) in enumerate(_NAMES.items()):
        own = np.array([case.source.site == site for case in cases])
        column = np.array([names.index(each) for each in placement[own]]) + (index - 1) / 5
        axes.plot(column, charges_nc[own], "o", color=_COLOURS[site], alpha=0.6, label=label)
    axes.set_xticks(range(len(names)), names)
    axes.set(yscale="log", ylabel=f"charge for {100 * options.fraction:g} % (nC)")
    axes.legend(frameon=False)
    p_value = table[0]["p_value"]
    verdict = (
        "differ, unlike the paper's" if p_value < 0.05 else "show no difference, as in the paper"
    )
    text = (
        f"The charge that recruits {100 * options.fraction:g} % of {options.fibres} fibres; "
        f"cases.csv has each case. Over all cases the electrodes {verdict} (p = {p_value:.2g}). "
        "The test takes cases for independent although they share fields and fibres, and finding "
        "no difference does not show that there is none."
    )
    return Section("Needle against TIME", text, figure, table)
