"""The families that configs and checkpoints name, and the names of the first release.

Each released class is a task under its old name, with the attributes that it had.
"""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.checkpoint import Checkpoint
from zoo.evaluation.batches import Batches
from zoo.evaluation.gratings import discrimination, respond
from zoo.evaluation.psychophysics import Observer
from zoo.presets import preset
from zoo.presets.afferent import AFFERENT, AFFERENT_PROVENANCE, AfferentSettings
from zoo.presets.base import Plain
from zoo.readouts import SomatotopicMap
from zoo.readouts.centroid import Estimate
from zoo.tasks import Classify, DecodeEmg, DecodeForce, Localise, Plasticity, Regress, Task

ZooModel = Task


def _from_inputs(name: str) -> Any:
    def change(task: Task, value: Any) -> None:
        task.inputs = task.inputs._replace(**{name: value})

    return property(lambda task: getattr(task.inputs, name), change)


class SkinLocaliser(Localise):
    removes_offset = _from_inputs("removes_offset")
    trained_on_snapshots = _from_inputs("trained_on_snapshots")

    @property
    def map(self) -> SomatotopicMap:
        return self.readout

    def decoder(self, multitouch: bool = False, trial: int = 0) -> Any:
        """Return a decoder that finds contacts in the map's spikes."""
        return self.readout.decoder(trial, multitouch=multitouch)


class CuneateNucleus(Plasticity):
    removes_offset = _from_inputs("removes_offset")
    are_spikes = Plasticity.are_afferent_spikes

    @property
    def centres_mm(self) -> Tensor:
        """Each neuron's place, [neuron, 2]."""
        return self.readout.positions_mm

    def track(
        self, signals: ArrayLike | Tensor, rate_hz: float, **windows_ms: Any
    ) -> list[Estimate]:
        """Return the position in sliding windows of `window_ms`, one every `stride_ms`."""
        stream = self.stream(rate_hz, **windows_ms)
        stream.push(signals)
        return stream.estimates


class TextureClassifier(Classify):
    family = "texture"
    task = "texture classification"
    removes_offset = _from_inputs("removes_offset")
    rate_hz = _from_inputs("rate_hz")


class ForceDecoder(DecodeForce):
    masks = property(lambda task: task.network.masks)
    directions = property(lambda task: list(task.readout.populations))

    def predict(  # type: ignore[override]
        self, counts: ArrayLike | Tensor, rate_hz: float | None = None, **options: Any
    ) -> list[Any]:
        """Return each finger's force every 50 ms, from spike counts [time, unit] or several such.

        The columns are the units of `unit_ids`, in that order.
        """
        return super().predict(counts, rate_hz, **options)


class TextureAfferent(Task):
    """The afferent of Oddo et al. 2016. It has no noise, nothing to train, and no checkpoint."""

    zoo_name = AFFERENT
    family = "texture"
    task = "texture as spikes"
    settings_type = AfferentSettings
    validation_metrics = ("accuracy",)
    monitor = "accuracy"
    higher_is_better = True
    settings: AfferentSettings
    respond = respond

    def __init__(
        self,
        settings: Plain | None = None,
        sizes: Plain | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(settings or {}, sizes or {}, seed)
        self.provenance = dict(AFFERENT_PROVENANCE)

    @classmethod
    def for_data(cls, settings: Plain, batches: Batches, seed: int = 0) -> Self:
        raise InputError("the afferent has nothing to train; train texture/classifier")

    def spike_times_s(self, signals: ArrayLike | Tensor, rate_hz: float) -> np.ndarray:
        return np.array([spike.time_s for spike in self.stream(rate_hz).push(signals)])

    def score(self, batches: Batches, seed: int = 0, noise: bool = True) -> list[Any]:
        raise InputError("the afferent is measured on a whole session of gratings, by `evaluate`")

    def summarise(self, scored: list[Any]) -> dict[str, Any]:
        raise NotImplementedError

    def evaluate(self, batches: Batches, seed: int = 0, noise: bool = True) -> dict[str, Any]:
        """`accuracy` is the timing observer's in the three-alternative task; so is the noise."""
        observer = Observer() if noise else Observer(weber_fraction=0)
        return discrimination(respond(self, batches), observer, seed)


FAMILIES: dict[str, type[Task]] = {
    "skin": SkinLocaliser,
    "force": ForceDecoder,
    "emg": DecodeEmg,
    "texture": TextureClassifier,
    "cuneate": CuneateNucleus,
    "classifier": Classify,
    "regressor": Regress,
}


def task_class(family: str) -> type[Task]:
    preset(family)  # refuses an unknown one
    return FAMILIES[family]


def task_from(checkpoint: Checkpoint) -> Task:
    """Return a checkpoint's task, in evaluation mode."""
    task = task_class(checkpoint["somatozoo"]["family"])(**checkpoint["hyper_parameters"])
    task.on_load_checkpoint(checkpoint)
    task.load_state_dict(checkpoint["state_dict"])
    return task.eval()
