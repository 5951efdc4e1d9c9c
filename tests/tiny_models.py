"""Every model and config of the zoo, with inputs small enough to run them all many times."""

import functools
import itertools

import numpy as np
import pytest
import torch

import zoo
from zoo.config import load_config
from zoo.export.onnx_file import example, own_rate_hz
from zoo.families import TextureAfferent, task_class
from zoo.registry import bundled_configs
from zoo.wiring import open_data

# The others start from a model or from raw EMG, and have test files of their own.
CONFIGS = [name for name in bundled_configs() if name not in ("skin/recalibrate", "force/live")]
# The cuneate network has no optimiser, and learns from one press after another on the CPU.
GRADIENT_CONFIGS = [name for name in CONFIGS if not name.startswith("cuneate/")]


# The others are built from their authors' files.
BUNDLED_MODELS = [
    record.name
    for record in zoo.list_models()
    if record.sha256 or record.name == TextureAfferent.zoo_name
]


@pytest.fixture(params=zoo.list_models(), ids=lambda record: record.name)
def model(request, real_data):
    """Each model of the zoo in turn."""
    if request.param.name not in BUNDLED_MODELS:
        real_data(request.param.data)
    return zoo.load(request.param.name)


def drive(network, batch=2, steps=40, seed=0):
    """Inputs to the first population, of which each trial drives other neurons as a touch does."""
    name, population = next(iter(network.graph.populations.items()))
    generator, size = np.random.default_rng(seed), network.layout.sizes[name]
    driven = generator.random((batch, 1, size)) < 0.3
    driven[range(batch), 0, np.arange(batch) % size] = True
    values = generator.random((batch, steps, size)) * driven
    return {name: torch.from_numpy(values > 0.6 if population.is_source else 600 * values).float()}


def prediction(model, seed=0):
    """What `predict` makes of a made-up recording: its rows, and the network's every result."""
    rate_hz = own_rate_hz(model) or 100
    signals = example(model, rate_hz, np.random.default_rng(seed))
    results = []

    def observe_all(_, arguments, options):
        return arguments, options | {"observe": None}

    def keep(_, __, activity):
        results.extend([*activity.counts.values(), *itertools.chain(*activity.spikes.values())])
        results.append(activity.state.variables)

    with (
        model.network.register_forward_pre_hook(observe_all, with_kwargs=True),
        model.network.register_forward_hook(keep),
    ):
        rows = model.predict(signals[: max(round(0.2 * rate_hz), 8)], rate_hz)
    assert any(each.any() for each in results[:-1]), "nothing fired"
    return rows, [each.numpy().tobytes() for each in results]


@functools.cache
def _first_batches(family):
    loader = open_data(family, {"batch_size": 4}).train_dataloader()
    return list(itertools.islice(loader, 2))


def untrained(name, **overrides):
    """A config's model before training, and the two simulated batches that it is made for."""
    config = load_config(name, overrides)
    batches = _first_batches(config.family)
    return task_class(config.family).for_data(config.model, batches), batches


def spike_counts(model, batch):
    """A force batch as [step, unit] counts at 1 kHz."""
    spikes = model.contraction(batch).spikes
    return spikes.counts(1000, spikes.bins(1000))
