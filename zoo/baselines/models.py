"""The conventional models. Each takes inputs and answers, and returns a function that answers.

Answers are class numbers [example], or real values [example, k].
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

Answerer = Callable[[np.ndarray], np.ndarray]
Fit = Callable[[np.ndarray, np.ndarray], Answerer]

_MOST_FOR_KERNELS = 6000  # examples; an SVM's cost grows with their square
_MOST_FOR_TUNING = 1500
_MOST_MULTIPLY_ADDS = 3e11  # in a network's forward passes over its training
_BATCH = 64


def _standardiser(inputs: np.ndarray, together: bool = False) -> Answerer:
    """With `together`, the features keep their sizes relative to each other."""
    rows = inputs.reshape(-1, inputs.shape[-1])
    mean, spread = rows.mean(0), np.sqrt(rows.var(0).mean()) if together else rows.std(0)
    return lambda values: (values - mean) / np.where(spread > 0, spread, np.inf)


def _of_scikit_learn(make: Callable[[bool], Any], most: int | None, together: bool = False) -> Fit:
    def fit(inputs: np.ndarray, answers: np.ndarray) -> Answerer:
        chosen = np.random.default_rng(0).permutation(len(inputs))[:most]
        scaled = _standardiser(inputs, together)
        model = make(answers.ndim == 1).fit(scaled(inputs[chosen]), answers[chosen])
        return lambda unseen: model.predict(scaled(unseen)).reshape(-1, *answers.shape[1:])

    return fit


def ridge() -> Fit:
    """Its penalty is chosen by leaving one training example out."""
    from sklearn.linear_model import RidgeClassifierCV, RidgeCV

    alphas = np.logspace(-3, 4, 8)
    return _of_scikit_learn(
        lambda classes: (RidgeClassifierCV if classes else RidgeCV)(alphas), None
    )


def ridge_of(alpha: float) -> Fit:
    from sklearn.linear_model import Ridge

    return _of_scikit_learn(lambda _: Ridge(alpha), None)


def svm(together: bool = False) -> Fit:
    """Where that is quick, cross-validation chooses between the usual kernel and a wider one."""
    from sklearn.model_selection import GridSearchCV, KFold
    from sklearn.svm import SVC

    def fit(inputs: np.ndarray, answers: np.ndarray) -> Answerer:
        model = SVC(C=10)
        # A class of very few examples could leave a fold with one class alone.
        if len(inputs) <= _MOST_FOR_TUNING and np.sort(np.bincount(answers))[-2:].min() >= 10:
            kernels = [{"C": [10]}, {"C": [100], "gamma": [0.25 / inputs.shape[1]]}]
            model = GridSearchCV(model, kernels, cv=KFold(3, shuffle=True, random_state=0))
        return _of_scikit_learn(lambda _: model, _MOST_FOR_KERNELS, together)(inputs, answers)

    return fit


def neighbours(number: int) -> Fit:
    from sklearn.neighbors import KNeighborsRegressor

    def fit(inputs: np.ndarray, answers: np.ndarray) -> Answerer:
        model = KNeighborsRegressor(min(number, len(inputs)), weights="distance")
        return _of_scikit_learn(lambda _: model, None)(inputs, answers)

    return fit


def separately(fit: Fit, columns: list[np.ndarray]) -> Fit:
    """Return a model for each of the k answers, on its own columns of the inputs."""

    def fit_each(inputs: np.ndarray, answers: np.ndarray) -> Answerer:
        own = [(x, fit(inputs[:, x], answers[:, [k]])) for k, x in enumerate(columns)]
        return lambda unseen: np.hstack([answer(unseen[:, x]) for x, answer in own])

    return fit_each


def compressed(fit: Fit, knee: float) -> Fit:
    """Return the model on asinh of its inputs, which is linear up to `knee` times their size."""

    def on_compressed(inputs: np.ndarray, answers: np.ndarray) -> Answerer:
        scale = knee * np.sqrt(np.square(inputs).mean(0)) + 1e-30
        answer = fit(np.arcsinh(inputs / scale), answers)
        return lambda unseen: answer(np.arcsinh(unseen / scale))

    return on_compressed


def mlp(by_distance: bool = False) -> Fit:
    """Two layers of 128 rectifiers. `by_distance` minimises the distance, and not its square."""

    def layers(width: int, outputs: int) -> list[nn.Module]:
        hidden = nn.Linear(width, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()
        return [*hidden, nn.Linear(128, outputs)]

    return _trained(layers, epochs=260, most_updates=6000, by_distance=by_distance)


class _OverTime(nn.Module):
    """[trial, time, channel] to [trial, channel, time]; in training, a little earlier or later."""

    def forward(self, x: Tensor) -> Tensor:
        most = x.shape[1] // 16 * self.training
        shift = int(torch.randint(-most, most + 1, ()))
        return functional.pad(x.transpose(1, 2), (shift, -shift))


def convolutions() -> Fit:
    """Four convolutions of width 5 over time, and the mean of the last."""

    def layers(width: int, outputs: int) -> list[nn.Module]:
        found: list[nn.Module] = [_OverTime(), nn.Dropout(0.05)]
        for place, (before, after) in enumerate([(width, 64), (64, 64), (64, 96), (96, 128)]):
            found += [nn.Conv1d(before, after, 5, padding=2), nn.BatchNorm1d(after), nn.ReLU()]
            found += [nn.MaxPool1d(2, ceil_mode=True)] * (place in (1, 2))
        return [
            *found,
            nn.AdaptiveAvgPool1d(1),
            nn.Flatten(),
            nn.Dropout(0.2),
            nn.Linear(128, outputs),
        ]

    return _trained(layers, epochs=30, most_updates=2000)


def _trained(
    layers: Callable[[int, int], list[nn.Module]],
    epochs: int,
    most_updates: int,
    by_distance: bool = False,
) -> Fit:
    """Adam at 0.003 with a cosine schedule."""

    def fit(inputs: np.ndarray, answers: np.ndarray) -> Answerer:
        classes, scaled = answers.ndim == 1, _standardiser(inputs)
        mean, spread = answers.mean(0), np.sqrt(answers.var(0).mean()) or 1.0
        x = torch.from_numpy(scaled(inputs)).float()
        y = (
            torch.from_numpy(answers)
            if classes
            else torch.from_numpy((answers - mean) / spread).float()
        )
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.manual_seed(0)
            network = nn.Sequential(
                *layers(x.shape[-1], int(y.max()) + 1 if classes else y.shape[1])
            )
            # About half of a convolutional network works on pooled time.
            each = sum(map(Tensor.numel, network.parameters())) * (
                x.shape[1] / 2 if x.ndim == 3 else 1
            )
            updates = min(
                epochs * len(x) // _BATCH + 1,
                most_updates,
                int(_MOST_MULTIPLY_ADDS / each / _BATCH) + 1,
            )
            optimiser = torch.optim.Adam(network.parameters(), fused=True)
            for update in range(updates):
                optimiser.param_groups[0]["lr"] = 0.0015 * (
                    1 + math.cos(math.pi * update / updates)
                )
                rows = torch.randint(len(x), (_BATCH,))
                found, truth = network(x[rows]), y[rows]
                if classes:
                    loss = functional.cross_entropy(found, truth, label_smoothing=0.05)
                else:
                    loss = (found - truth).norm(dim=1).pow(1 if by_distance else 2).mean()
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()

        @torch.no_grad()
        def answer(unseen: np.ndarray) -> np.ndarray:
            batches = torch.from_numpy(scaled(unseen)).float().split(1024)
            found = torch.cat(list(map(network.eval(), batches))).double().numpy()
            return found.argmax(1) if classes else mean + spread * found

        return answer

    return fit
