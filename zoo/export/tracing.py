"""What the exporters that trace a model's parts share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from _somatozoo.errors import InputError
from zoo.models import SpikingModel

_EXAMPLE_STEPS = 1500


@contextmanager
def tracing(part: Any, target: str = "ONNX") -> Iterator[None]:
    """Refuse a part by name if it does what the tracer does not know."""
    try:
        yield
    except (AttributeError, TypeError, NotImplementedError) as error:
        name = type(part).__name__
        raise InputError(f"{name} cannot be exported to {target}: {error}") from error


def own_rate_hz(model: SpikingModel) -> float | None:
    """Return the rate of an export's input, if the model knows one."""
    return model.inputs.live_rate_hz


def example(model: SpikingModel, rate_hz: float, random: np.random.Generator) -> np.ndarray:
    """Return made-up [time, channel] signals that make the model fire."""
    samples = math.ceil(_EXAMPLE_STEPS / model.hold(rate_hz).steps_per_sample)
    return model.encoder.example(samples, rate_hz, random)
