"""What a deployment lost, why, and whether that is too much.

A result that is 30 % or 10 points worse than the model's gets a warning with its main cause.
"""

from collections.abc import Mapping
from typing import Any

from zoo.dynapse.losses import CHIP_NEURON, NO_DELAYS, PRUNING, ROUNDING
from zoo.evaluation.report import format_value

MISMATCH, ALL_FOUR = "mismatch", "those four together"
REPAIRS = "retraining", "matching and fine-tuning"
_FAR_MORE_ERROR, _FAR_LESS_ACCURACY = 1.3, 0.1
_ADVICE = {
    NO_DELAYS: "Train the model without them",
    CHIP_NEURON: "Give it more --deploy.retraining.updates, or another --deploy.slowdown",
    PRUNING: "Train a model whose neurons have at most 64 inputs",
    ROUNDING: "Give it more --deploy.retraining.updates, with --deploy.scheme counts",
}


def loss_table(metrics: Mapping[str, Any], headline: str) -> list[dict[str, Any]]:
    """Return a row for each step: the headline metric without it and with it, and the change.

    Every figure has the deployment's readout. A deployment of the first release has fewer rows.
    """
    score = {stage: each[headline] for stage, each in metrics.items() if _holds(each, headline)}
    reference, steps = score.get("float_filtered", score["float"]), []
    if "single_steps" in metrics:
        alone = {k: reference if x is None else x for k, x in metrics["single_steps"].items()}
        steps = [
            (k, alone[NO_DELAYS] if k == CHIP_NEURON else reference, x) for k, x in alone.items()
        ]
        steps += [(ALL_FOUR, reference, score["lowered"])]
        steps += [(REPAIRS[0], score["lowered"], score["quantised"])]
    steps += [(MISMATCH, score["quantised"], score["chip_before"])]
    steps += [(REPAIRS[1], score["chip_before"], score["chip_after"])]
    return [{"step": step, "without": a, "with": b, "change": b - a} for step, a, b in steps]


def far_worse(metrics: Mapping[str, Any], headline: str, higher_is_better: bool) -> list[str]:
    """Return a warning that names the dearest step, if the chip is far worse than the model."""
    reference = metrics.get("float_filtered", metrics["float"])[headline]
    result, sign = metrics["chip_after"][headline], -1 if higher_is_better else 1
    limit = reference - _FAR_LESS_ACCURACY if higher_is_better else _FAR_MORE_ERROR * reference
    if sign * result <= sign * limit:
        return []
    # What the retraining could not win back is the lowering's doing, and the rest the chip's.
    retrained = metrics["quantised"][headline]
    rows = [row for row in loss_table(metrics, headline) if row["step"] in _ADVICE]
    if sign * (retrained - reference) <= sign * (result - retrained):
        cause = f"the target's mismatch: on an ideal chip it is {format_value(retrained)}. "
        cause += "Give it more --deploy.tuning.updates"
        if not metrics["calibrated"]:
            cause = "the target's uncalibrated biases: on an ideal chip it is "
            cause += f"{format_value(retrained)}. Deploy it anew, with a calibration"
    elif rows:
        row = max(rows, key=lambda row: sign * row["change"])
        without, with_it = format_value(row["without"]), format_value(row["with"])
        cause = f"{row['step']}, which alone takes it from {without} to {with_it}. "
        cause += _ADVICE[row["step"]]
    else:
        cause = f"the lowering: on an ideal chip it is {format_value(retrained)} already"
    return [
        f"the chip is far worse than the model: its {headline} is {format_value(result)}, against "
        f"{format_value(reference)}. The main cause is {cause}"
    ]


def _holds(entry: Any, key: str) -> bool:
    return isinstance(entry, dict) and key in entry
