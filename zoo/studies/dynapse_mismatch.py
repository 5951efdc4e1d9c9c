"""Error against the size of the chip's mismatch, with and without fine-tuning."""

import logging
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from matplotlib.figure import Figure
from pydantic import Field, PositiveInt

from _somatozoo.settings import Settings
from zoo.dynapse import DeploymentFolder, Target
from zoo.dynapse.adapter import Adapter
from zoo.dynapse.settings import DeploySettings
from zoo.dynapse.stages import stage_table
from zoo.evaluation.figures import ACCENT, MUTED, OURS, new_figure
from zoo.evaluation.report import Section, data_kind
from zoo.studies._study import Study

FAMILY = "skin"

log = logging.getLogger(__name__)


class Options(Settings):
    model: str = "skin/sc_bio_efficient.forearm_sim"  # of any family that deploys
    # Multiples of the default spread.
    scales: tuple[Annotated[float, Field(ge=0, le=5)], ...] = Field((0, 0.5, 1, 2), min_length=1)
    chips: PositiveInt = 2
    deploy: DeploySettings = DeploySettings()


def run(study: Study, options: Options) -> list[Section]:
    """Each point is a deployment in the study's folder, so a stopped study carries on."""
    model, data = study.load(options.model)
    headline = Adapter(model, options.deploy).headline
    rows, first = [], None
    for scale in sorted(set(options.scales)):
        emulator = options.deploy.emulator.with_mismatch_scale(scale)
        settings = options.deploy.model_copy(update={"emulator": emulator})
        for chip_seed in range(options.chips if scale else 1):
            log.info("mismatch × %g, chip %d", scale, chip_seed)
            folder = DeploymentFolder(study.out / "deployments" / f"x{scale:g}-chip{chip_seed}")
            target = Target(chip_seed=chip_seed, settings=settings)
            metrics = folder.deploy(model, data, target, resume=True, reuse=first)
            first = first or folder
            errors = {row["stage"]: row[headline] for row in stage_table(metrics)}
            place = {"mismatch_scale": scale, "chip_seed": chip_seed}
            rows.append(place | errors | {"power_uw": metrics["power_uw"]})
    text = (
        f"{headline} of {options.model} on {data_kind(metrics)} data, on emulated chips. "
        "A scale of 1 is the emulator's default spread. The power is an estimate, in µW."
    )
    if model.readout.outputs.episodic:
        text += " On silicon and their own data, Ortone et al. 2026 lost 8 % against quantised."
    return [Section("Error against mismatch", text, _figure(rows, headline), rows)]


def _figure(rows: Sequence[Mapping[str, Any]], headline: str) -> Figure:
    figure, (axes,) = new_figure(1, 1, 4)
    scale = np.array([row["mismatch_scale"] for row in rows])
    for stage, label, colour in (
        ("chip_before", "without fine-tuning", ACCENT),
        ("chip_after", "matched and fine-tuned", OURS),
    ):
        errors = np.array([row[stage] for row in rows])
        means = [errors[scale == each].mean() for each in np.unique(scale)]
        axes.plot(np.unique(scale), means, color=colour, label=label)
        axes.plot(scale, errors, "o", color=colour, markersize=4)
    in_software = "float_filtered" if "float_filtered" in rows[0] else "float"
    for stage, style in ((in_software, "--"), ("quantised", ":")):
        axes.axhline(rows[0][stage], color=MUTED, linestyle=style, label=stage)
    axes.set(xlabel="mismatch, in multiples of the default", ylabel=headline, ylim=(0, None))
    axes.legend(frameon=False)
    return figure
