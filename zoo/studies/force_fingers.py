"""Baracat et al. 2025, section III-B: each finger's error, beside the baselines'."""

from typing import Any

from _somatozoo.settings import Settings
from zoo.evaluation.regression import errors
from zoo.evaluation.report import Section, data_kind
from zoo.reports.regression import error_table
from zoo.studies._study import Study

FAMILY = "force"

# RMSE in %MVC on Hyser's subject 1: DYNAP-SE, and least squares.
_PAPER = {
    "thumb": (8.16, 5.86),
    "index": (8.62, 5.42),
    "middle": (6.44, 7.38),
    "ring": (8.41, 12.16),
    "little": (7.66, 20.20),
}


class Options(Settings):
    config: str = "force/adexp"
    synapse_counts: bool = True  # also train with whole numbers of synapses, as the paper does


def run(study: Study, options: Options) -> list[Section]:
    model, data = study.train(options.config)
    scored = model.score(data.test_dataloader())
    errors_section, *figures = model.report(data, scored)
    rows = errors_section.table
    spreads = {f"{n.replace('_', ' ')} SD": errors(scored, n) for n in scored[0].estimates}
    if options.synapse_counts and model.settings.synapses is None:
        counted, _ = study.train(options.config, {"model.synapses": {}})
        others = error_table("finger", counted.fingers, counted.score(data.test_dataloader()))
        for row, other in zip(rows, others, strict=True):
            row["spiking with synapse counts"] = other["spiking"]
    for finger, row in enumerate(rows[: len(model.fingers)] if len(scored) > 1 else ()):
        row |= {label: float(rmse[:, finger].std(ddof=1)) for label, rmse in spreads.items()}

    source = data.describe()
    kind = data_kind(source)
    trials = ", ".join(str(each.trial + 1) for each in scored)
    paper: list[dict[str, Any]] = [
        {"finger": finger, "DYNAP-SE": chip, "least squares": linear}
        for finger, (chip, linear) in _PAPER.items()
    ]
    return [
        Section(
            "Error by finger",
            f"Test RMSE in %MVC on {source['name']} ({kind} data): mean and SD over the test "
            f"trials ({trials}, counted from 1). The network ran in software.",
            table=rows,
        ),
        Section(
            "The paper's figures",
            "Baracat et al. 2025, on silicon and on Hyser's subject 1. They are context: "
            "the data, the units and the hardware all differ.",
            table=paper,
        ),
        *figures,
    ]
