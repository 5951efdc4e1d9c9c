"""What `--deploy.KEY` can set."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from _somatozoo.settings import Settings
from zoo.dynapse.emulator import Emulation
from zoo.dynapse.power import Energies


class Tuning(Settings):
    """None stands for the task's default."""

    updates: NonNegativeInt | None = None
    batch_size: PositiveInt | None = None  # excerpts of trials played for one update
    weight_step: NonNegativeFloat | None = None  # Adam's step, in large CAM entries
    threshold_step_hz: NonNegativeFloat | None = None


class DeploySettings(Settings):
    scheme: Literal["counts", "2bit"] = "counts"
    spatial_filter: bool = True  # skin only
    # Skin only. A chip neuron without a constant input rests far below its threshold, where a
    # model's rests just under it. Larger weights make up for that, and the map fires faster.
    map_gain: Annotated[float, Field(ge=0.5, le=10)] = 2.5
    seed: NonNegativeInt = 0  # of the batches and the rounding
    retraining: Tuning = Tuning()  # on an emulated chip without mismatch
    tuning: Tuning = Tuning()  # on the target chip
    emulator: Emulation = Emulation()
    energies: Energies = Energies()


class Target(Settings):
    """The chip that a deployment is tuned for. For a board, `chip_seed` is the device's number."""

    chip: Literal["emulator", "board"] = "emulator"
    chip_seed: int = 0
    settings: DeploySettings = DeploySettings()
