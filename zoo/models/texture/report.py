"""The texture family's part of report.html."""

from collections import Counter
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from zoo.evaluation.figures import ACCENT, MUTED, OURS, draw_raster, new_figure, plain
from zoo.evaluation.psychophysics import clopper_pearson
from zoo.evaluation.report import Section
from zoo.evaluation.texture_baselines import band_powers, gives_the_class_away, svm_answers
from zoo.evaluation.texture_figures import draw_confusion
from zoo.models.base import Batch
from zoo.models.texture.settings import INPUT
from zoo.models.texture.signals import unpadded
from zoo.models.texture.stream import TextureStream

if TYPE_CHECKING:
    from zoo.models.texture.classifier import Scored, TextureClassifier

NETWORK, SVM, CONTROL = "spiking network", "SVM on band powers", "SVM on the first frame"

_MOST_SVM_TRIALS = 10_000
_SHOWN_SAMPLES = 500


def sections(model: "TextureClassifier", data: Any) -> list[Section]:
    scored = model.score(data.test_dataloader())
    right = {NETWORK: sum(each.correct for each in scored)} | baselines(data)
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
    if model.removes_offset:
        verdict = "Offsets are removed, so the first frame is zero and the control can only guess."
    elif gives_the_class_away(right[CONTROL] / len(scored), [each.label for each in scored]):
        verdict = (
            "Warning: the first frame alone scores high, so static offsets give the class away. "
            "If they stand for the recording session, train with --data.remove_offset true."
        )
    else:
        verdict = "The first frame alone does not give the class away."
    return [
        Section(
            "Baselines",
            f"All learn from the same trials and are tested on the same. {verdict}",
            table=table,
        ),
        Section(
            "Confusions, and accuracy against time",
            "On the test trials. A trial that has ended keeps its last answer.",
            results_figure(model, scored, right),
        ),
        Section(
            "One slide",
            f"The start of trial {scored[0].trial}, of the class {scored[0].label}: its signals, "
            "each population's spikes, and each class's probability so far (the true one orange).",
            slide_figure(model, next(iter(data.loader([scored[0].trial]))), scored[0]),
        ),
    ]


def baselines(data: Any) -> dict[str, int]:
    """How many test trials each baseline gets right."""

    def describe(
        batches: Iterable[Batch], most: int | None
    ) -> tuple[dict[str, np.ndarray], list[str]]:
        powers, frames, labels = [], [], []
        for batch in batches:
            for signals, label in zip(unpadded(batch), batch["label"], strict=True):
                powers.append(band_powers(signals.numpy()))
                frames.append(signals[0].numpy().copy())
                labels.append(str(label))
        return {SVM: np.stack(powers[:most]), CONTROL: np.stack(frames[:most])}, labels[:most]

    taught, labels = describe(data.train_dataloader(), _MOST_SVM_TRIALS)
    unseen, truth = describe(data.test_dataloader(), None)
    return {
        name: int(np.sum(svm_answers(taught[name], labels, unseen[name]) == truth))
        for name in taught
    }


def results_figure(
    model: "TextureClassifier", scored: list["Scored"], right: dict[str, int]
) -> Figure:
    truths = model.classes + sorted({each.label for each in scored} - set(model.classes))
    pairs = Counter((each.label, int(each.answers[-1])) for each in scored)
    counts = np.array([[pairs[name, i] for i in range(len(model.classes))] for name in truths])
    figure, (confusion, course) = new_figure(1, 2, 4.8)
    draw_confusion(confusion, counts, truths, model.classes)

    longest = max(len(each.answers) for each in scored)
    samples = np.unique(np.geomspace(1, longest, 100).round().astype(int))
    hits = [
        each.answers.numpy()[np.minimum(samples, len(each.answers)) - 1] == each.truth
        for each in scored
    ]
    course.plot(samples / model.rate_hz, np.mean(hits, 0), color=OURS, label=NETWORK)
    for name, colour, label in ((SVM, ACCENT, f"{SVM}, whole trial"), (CONTROL, MUTED, CONTROL)):
        course.axhline(right[name] / len(scored), color=colour, linestyle="--", label=label)
    course.set(
        xlabel="time since the trial began (s)", ylabel="accuracy", xscale="log", ylim=(0, 1.02)
    )
    course.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
    figure.legend(loc="outside lower right", ncols=3, frameon=False, fontsize="small")
    return figure


def slide_figure(model: "TextureClassifier", batch: Batch, scored: "Scored") -> Figure:
    signals = unpadded(batch)[0][:_SHOWN_SAMPLES]
    stream = TextureStream(model, model.rate_hz, trial=scored.trial, record=True, check_range=False)
    probabilities = stream.trace(signals).softmax(1)
    spikes = stream.recorded_spikes()
    figure, (traces, *rasters, answers) = new_figure(
        2 + len(spikes), 1, 3 + 1.9 * len(spikes), sharex=True
    )
    time_s = np.arange(len(signals)) / model.rate_hz
    traces.plot(time_s, signals - signals.mean(0), linewidth=0.6)
    traces.set(ylabel="signals − mean", xlim=(0, len(signals) / model.rate_hz))
    for axes, (name, own) in zip(rasters, spikes.items(), strict=True):
        draw_raster(axes, name, own, model.network.layout.sizes[name], model.network.graph.dt_ms)
        if name == INPUT:
            axes.axhline(model.settings.encoder.slow_afferents - 0.5, color=ACCENT, linewidth=0.8)
            axes.set_ylabel(plain(f"{name}\nslow | rapid"))
    answers.plot(time_s, probabilities, color=MUTED, linewidth=0.8)
    if scored.truth >= 0:
        answers.plot(time_s, probabilities[:, scored.truth], color=ACCENT)
    answers.set(xlabel="time (s)", ylabel="probability", ylim=(0, 1.02))
    figure.align_ylabels()
    return figure
