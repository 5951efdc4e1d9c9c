"""A classifier beside its baselines, its confusions, and one trial in full."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from zoo.evaluation.batches import Batch, batch_rate_hz, unpadded
from zoo.evaluation.classification import ScoredAnswer
from zoo.evaluation.figures import ACCENT, MUTED, OURS, new_figure
from zoo.evaluation.psychophysics import clopper_pearson
from zoo.evaluation.report import Section
from zoo.evaluation.texture_baselines import gives_the_class_away, svm_answers
from zoo.evaluation.texture_figures import draw_confusion
from zoo.models import SpikingModel
from zoo.reports.activity import activity_figure

NETWORK, CONTROL = "spiking network", "SVM on the first frame"
_MOST_SVM_TRIALS = 2000
_SHOWN_SAMPLES = 500


def sections(model: SpikingModel, scored: list[ScoredAnswer], data: Any) -> list[Section]:
    right = {NETWORK: sum(each.correct for each in scored)}
    if theirs := model.provenance.get("metrics", {}).get("baseline"):
        right[theirs["name"]] = round(theirs["accuracy"] * len(scored))
    right[CONTROL] = first_frame_control(data)
    table = []
    for method, count in right.items():
        low, high = clopper_pearson(count, len(scored))
        table.append(
            {
                "method": method,
                "accuracy": count / len(scored),
                "95 % interval": f"{low:.3f} to {high:.3f}",
                "right": f"{count} of {len(scored)}",
            }
        )
    if model.inputs.trained_on_snapshots:
        verdict = "A snapshot is its own first frame."
    elif model.inputs.removes_offset:
        verdict = "Offsets are removed, so the first frame is zero and the control can only guess."
    elif gives_the_class_away(right[CONTROL] / len(scored), [each.label for each in scored]):
        verdict = (
            "Warning: the first frame alone scores high, so static offsets give the class away. "
            "If they stand for the recording session, train with --data.remove_offset true."
        )
    else:
        verdict = "The first frame alone gets less than halfway from guessing to a perfect score."
    return [
        Section(
            "Baselines",
            f"All learn from the same trials and are tested on the same. {verdict}",
            table=table,
        ),
        Section(
            "Confusions, and accuracy against time",
            "On the test trials. A trial that has ended keeps its last answer.",
            _results_figure(model, scored, right),
        ),
        Section(
            "One trial",
            f"The start of trial {scored[0].trial}, of the class {scored[0].label}: its signals, "
            "each population's spikes, and each class's probability so far (the true one orange).",
            _trial_figure(model, next(iter(data.loader([scored[0].trial]))), scored[0]),
        ),
    ]


def first_frame_control(data: Any) -> int:
    """Return how many test trials an SVM gets right from their first sample alone."""

    def frames(batches: Iterable[Batch]) -> tuple[np.ndarray, np.ndarray]:
        pairs = [(batch["signals"][:, 0].numpy().copy(), batch["label"]) for batch in batches]
        first, labels = map(np.concatenate, zip(*pairs, strict=True))
        return first, labels.astype(str)

    taught, labels = (each[:_MOST_SVM_TRIALS] for each in frames(data.first_epoch()))
    unseen, truth = frames(data.test_dataloader())
    if not np.ptp(taught, axis=0).any():  # it can only guess, and would take long to find that out
        return int(np.sum(Counter(labels.tolist()).most_common(1)[0][0] == truth))
    return int(np.sum(svm_answers(taught, labels.tolist(), unseen) == truth))


def _results_figure(
    model: SpikingModel, scored: list[ScoredAnswer], right: dict[str, int]
) -> Figure:
    classes, readout = list(model.readout.outputs.names), model.readout
    truths = classes + sorted({each.label for each in scored} - set(classes))
    pairs = Counter((each.label, int(each.answers[-1])) for each in scored)
    counts = np.array([[pairs[name, i] for i in range(len(classes))] for name in truths])
    figure, (confusion, course) = new_figure(1, 2, 4.8)
    draw_confusion(confusion, counts, truths, classes)

    longest = max(len(each.answers) for each in scored)
    samples = np.unique(np.geomspace(1, longest, 100).round().astype(int))
    hits = [
        each.answers.numpy()[np.minimum(samples, len(each.answers)) - 1] == each.truth
        for each in scored
    ]
    course.plot(
        samples * readout.bin_steps * readout.dt_ms / 1000,
        np.mean(hits, 0),
        color=OURS,
        label=NETWORK,
    )
    for name in list(right)[1:]:
        colour, label = (MUTED, name) if name == CONTROL else (ACCENT, f"{name}, whole trial")
        course.axhline(right[name] / len(scored), color=colour, linestyle="--", label=label)
    course.set(
        xlabel="time since the trial began (s)", ylabel="accuracy", xscale="log", ylim=(0, 1.02)
    )
    course.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    figure.legend(loc="outside lower right", ncols=3, frameon=False, fontsize="small")
    return figure


def _trial_figure(model: SpikingModel, batch: Batch, scored: ScoredAnswer) -> Figure:
    signals = unpadded(batch)[0][:_SHOWN_SAMPLES]
    figure, stream, (answers,) = activity_figure(
        model, signals, batch_rate_hz(batch), scored.trial, below=1
    )
    probabilities = stream.estimates.softmax(1)
    time_s = np.arange(len(probabilities)) * model.readout.bin_steps * model.readout.dt_ms / 1000
    answers.plot(time_s, probabilities, color=MUTED, linewidth=0.8)
    if scored.truth >= 0:
        answers.plot(time_s, probabilities[:, scored.truth], color=ACCENT)
    answers.set(ylabel="probability", ylim=(0, 1.02))
    return figure
