"""Every zoo model in ONNX Runtime beside its own noise-free run, on its test trials.

ONNX Runtime is fed its own state, in uneven chunks, at batch sizes 1 and 3. Its metric is scored
from the estimates that it returns.
"""

import argparse
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import zoo
from zoo.cli.wiring import model_and_data
from zoo.export.agreement import Agreement
from zoo.export.onnx_families import family_of
from zoo.export.onnx_file import build, compare, open_session, run_in_chunks
from zoo.models import CuneateNucleus, TextureAfferent
from zoo.models.force.scoring import SPIKING, Scored
from zoo.readouts import Contact


class ReplayedContacts:
    """In the place of a skin model's decoder: it ignores spikes, and reads ONNX's estimates."""

    def __init__(self, estimate: np.ndarray) -> None:
        self._rows, self.touching = iter(estimate.tolist()), []

    def push(self, step: np.ndarray, neuron: np.ndarray, steps: int) -> list[Contact]:
        ended = []
        for row in itertools.islice(self._rows, steps):
            now = [] if np.isnan(row[0]) else [Contact(0, *row)]
            ended += [] if now else self.touching
            self.touching = now
        return ended


def signals_of(model: Any, batch: Any) -> list[np.ndarray]:
    if model.family == "force":
        return [model.trial(batch).counts(model.network.graph.dt_ms).numpy()]
    return [x[:n].float().numpy() for x, n in zip(batch["signals"], batch["length"], strict=True)]


def onnx_metric(model: Any, batches: list[Any], estimates: Iterator[np.ndarray]) -> float:
    if model.family == "force":
        each = model.settings.frame_steps
        scored = [
            Scored(model.trial(batch), {SPIKING: next(estimates)[each - 1 :: each]})
            for batch in batches
        ]
        return float(np.mean([trial.rmse_pct_mvc() for trial in scored]))
    if model.family == "cuneate":  # `evaluate` takes the centroid of all of a trial's spikes
        centres_mm = model.centres_mm.double().numpy()
        true_mm = torch.cat([batch["positions_mm"][:, 0] for batch in batches]).numpy()
        found_mm = [np.average(centres_mm, 0, n if n.any() else None) for n in estimates]
        return float(np.linalg.norm(true_mm - found_mm, axis=1).mean())
    if isinstance(model, TextureAfferent):
        dt_s = model.network.graph.dt_ms / 1000
        model.spike_times_s = lambda *_: np.flatnonzero(next(estimates)) * dt_s
    elif model.family == "texture":
        labels = [label for batch in batches for label in batch["label"]]
        return float(np.mean([model.classes[next(estimates)[-1].argmax()] == x for x in labels]))
    else:
        model.decoder = lambda *_: ReplayedContacts(next(estimates))
    metric = model.evaluate(batches, noise=False)[model.monitor]
    for replaced in ("spike_times_s", "decoder"):
        vars(model).pop(replaced, None)
    return metric


def measure(name: str, most_trials: int) -> None:
    model, data = model_and_data(name, {})
    if isinstance(model, TextureAfferent | CuneateNucleus):
        most_trials = math.ceil(most_trials / 10)  # its steps are ten times as short
    batches, trials = [], []
    for batch in data.evaluation_dataloader(model.provenance["data"]["fingerprint"]):
        if len(trials) < most_trials:
            batches.append(batch)
            trials += signals_of(model, batch)
    kind = family_of(model)
    family = kind(model, kind.own_rate_hz(model) or float(batches[0]["rate_hz"][0]))
    session, random = open_session(build(family, {})), np.random.default_rng(0)
    key = model.monitor or "mean_error_mm"
    own_metric = model.evaluate(batches, noise=False)[key]
    for batch_size in (1, 3):
        agreements, estimates = [], []
        for start in range(0, len(trials), batch_size):
            group = (trials + trials)[start : start + batch_size]  # the last is filled up
            longest = max(map(len, group))
            padded = np.array([np.pad(x, ((0, longest - len(x)), (0, 0)), "edge") for x in group])
            results = run_in_chunks(session, padded, random.integers(longest + 1, size=5))
            for signals, estimate, spikes in zip(trials[start:], *results, strict=False):
                steps = family.hold.steps(len(signals))
                agreements.append(compare(family, signals, estimate[:steps], spikes[:steps])[0])
                cuneate = model.family == "cuneate"
                estimates.append(spikes[:steps].sum(0) if cuneate else estimate[:steps])
        total, metric = Agreement.total(agreements), onnx_metric(model, batches, iter(estimates))
        print(
            f"{name}, {len(trials)} trials, batch {batch_size}: {total} "
            f"({total.shared_fraction:.4%}); {key} {own_metric:.5f}, ONNX {metric:.5f}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=[each.name for each in zoo.list_models()])
    parser.add_argument("--trials", type=int, default=100, help="about how many, at most")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for model_name in arguments.models:
        measure(model_name, arguments.trials)
