"""Every zoo model in ONNX Runtime beside its own noise-free run, on its test trials.

ONNX Runtime is fed its own state, in uneven chunks, at batch sizes 1 and 3. Each trial's last
estimate is held against the model's.
"""

import argparse
import math
from typing import Any

import numpy as np
import torch

import zoo
from zoo.export.agreement import Agreement
from zoo.export.onnx_file import build, compare, open_session, run_in_chunks
from zoo.export.tracing import own_rate_hz
from zoo.wiring import model_and_data


def signals_of(model: Any, batch: Any) -> list[np.ndarray]:
    if "signals" not in batch:
        spikes, rate_hz = model.contraction(batch).spikes, own_rate_hz(model)
        return [spikes.counts(rate_hz, spikes.bins(rate_hz))]
    return [x[:n].float().numpy() for x, n in zip(batch["signals"], batch["length"], strict=True)]


def measure(name: str, most_trials: int) -> None:
    model, data = model_and_data(name, {})
    if name.startswith(("cuneate/", "texture/afferent")):
        most_trials = math.ceil(most_trials / 10)  # its steps are ten times as short
    batches, trials = [], []
    for batch in data.evaluation_dataloader(model.provenance["data"]["fingerprint"]):
        if len(trials) < most_trials:
            batches.append(batch)
            trials += signals_of(model, batch)
    rate_hz = own_rate_hz(model) or float(batches[0]["rate_hz"][0])
    session, random = open_session(build(model, rate_hz, {})), np.random.default_rng(0)
    for batch_size in (1, 3):
        compared = []
        for start in range(0, len(trials), batch_size):
            group = (trials + trials)[start : start + batch_size]  # the last is filled up
            longest = max(map(len, group))
            padded = np.array([np.pad(x, ((0, longest - len(x)), (0, 0)), "edge") for x in group])
            results = run_in_chunks(session, padded, random.integers(longest + 1, size=5))
            for signals, estimate, spikes in zip(trials[start:], *results, strict=False):
                steps = model.hold(rate_hz).steps(len(signals))
                # Most presses are over by the trial's end, so the last contact is compared.
                known = np.flatnonzero(~np.isnan(estimate[:steps, 0]))
                if len(known) and known[-1] < steps - 1:
                    contact = model.predict(signals, rate_hz, noise=False)[-1]
                    gap = float(np.abs(estimate[known[-1]] - contact[1:]).max())
                    compared.append((Agreement(0, 0, 0), gap))
                compared.append(compare(model, rate_hz, signals, estimate[:steps], spikes[:steps]))
        agreements, gaps = zip(*compared, strict=True)
        total = Agreement.total(agreements)
        print(
            f"{name}, {len(trials)} trials, batch {batch_size}: {total} "
            f"({total.shared_fraction:.4%}); estimates differ by at most {max(gaps):.2g}",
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
