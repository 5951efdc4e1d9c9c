"""Every model and config of the zoo, with inputs small enough to run them all many times."""

import functools

import numpy as np
import pytest
import torch

import zoo
from zoo.checkpoint import model_class
from zoo.cli.wiring import open_data
from zoo.config import load_config
from zoo.models import TextureAfferent
from zoo.registry import bundled_configs

# The cuneate network has no optimiser, and learns from one press after another on the CPU.
GRADIENT_CONFIGS = [name for name in bundled_configs() if not name.startswith("cuneate/")]


@pytest.fixture(params=zoo.list_models(), ids=lambda record: record.name)
def model(request, real_data):
    """Each model of the zoo in turn."""
    record = request.param
    if not record.sha256 and record.name != TextureAfferent.zoo_name:
        real_data(record.data)  # it is built from its authors' files
    return zoo.load(record.name)


def drive(network, batch=2, steps=30, seed=0):
    """Inputs under which the first population fires, and those behind it do too."""
    name, population = next(iter(network.graph.populations.items()))
    generator = np.random.default_rng(seed)  # its numbers are the same on every platform
    shape = batch, steps, network.layout.sizes[name]
    if population.is_source:
        return {name: torch.from_numpy(generator.random(shape) < 0.3).float()}
    # Each trial drives other neurons, as a touch does.
    driven = generator.random((batch, 1, shape[2])) < max(0.3, 1 / shape[2])
    return {name: torch.from_numpy(600 * generator.random(shape) * driven).float()}


@functools.cache
def _first_batches(family):
    small = {"skin": {"batch_size": 4}, "texture": {"batch_size": 4}}.get(family, {})
    loader = open_data(family, small).train_dataloader()
    return [batch for batch, _ in zip(loader, range(2), strict=False)]


def untrained(name, **overrides):
    """A config's model before training, and the two batches of its simulator that it is made for."""
    config = load_config(name, overrides)
    batches = _first_batches(config.family)
    return model_class(config.family).for_data(config.model, batches), batches
