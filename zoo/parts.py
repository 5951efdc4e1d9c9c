"""Let configs name a user's own encoders, readouts and neurons."""

from collections.abc import Callable

from _somatozoo.errors import InputError
from _somatozoo.settings import Class
from zoo.encoders import ENCODERS, Encoder
from zoo.neurons import NEURONS, Neuron
from zoo.readouts import READOUTS, Readout


def register(name: str) -> Callable[[Class], Class]:
    """Return a decorator for a subclass of `Encoder`, `Readout` or `Neuron`.

    A config then chooses the class by `encoder.kind`, `readout.kind` or `neuron.model`. A
    checkpoint stores the name alone, so register the class again before loading one.

    An encoder defines `afferents`, `encode`, and `memory` if it looks back. It serves the skin,
    texture and general configs. A readout defines `step` and `state_widths`, and serves the last
    two. For config keys of its own, either sets `settings_type` to a subclass of
    `zoo.encoders.EncoderSettings` or `zoo.readouts.ReadoutSettings`.

    A neuron defines `resting_state` and `step`, and serves any network. Arithmetic, comparisons and
    `torch.where` are compiled. Anything else runs step by step.
    """
    if not isinstance(name, str):
        raise InputError('give the class a name, as in @zoo.register("my_encoder")')

    def enter(cls: Class) -> Class:
        for base, registry in ((Encoder, ENCODERS), (Readout, READOUTS), (Neuron, NEURONS)):
            if issubclass(cls, base):
                return registry.add(name)(cls)
        raise InputError(f"{cls.__name__} is not an Encoder, a Readout or a Neuron")

    return enter
