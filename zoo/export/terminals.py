"""Where a model's encoder and readout meet its network."""

from typing import NamedTuple

from zoo.models import ForceDecoder, TextureAfferent, TextureClassifier, ZooModel


class Terminals(NamedTuple):
    input: str
    outputs: tuple[str, ...]


def terminals(model: ZooModel) -> Terminals:
    if isinstance(model, ForceDecoder):
        return Terminals("units", tuple(model.directions))
    if isinstance(model, TextureClassifier):
        return Terminals("afferents", model.settings.readout.populations)
    return Terminals(
        "afferents", ("afferents" if isinstance(model, TextureAfferent) else "output",)
    )
