"""What `--deploy.KEY` can set."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from _somatozoo.settings import Settings
from zoo.dynapse.emulator import Emulation
from zoo.dynapse.netlist import CircuitName
from zoo.dynapse.power import Energies


class Tuning(Settings):
    """None stands for the task's default."""

    updates: NonNegativeInt | None = None
    batch_size: PositiveInt | None = None  # excerpts of trials played for one update
    weight_step: NonNegativeFloat | None = None  # Adam's step, in large CAM entries
    threshold_step_hz: NonNegativeFloat | None = None
    readout_step: NonNegativeFloat | None = None  # of a trained readout, over its weights' size


class DeploySettings(Settings):
    scheme: Literal["counts", "2bit"] = "counts"  # `2bit` allows one CAM entry for each connection
    spatial_filter: bool = True  # skin only
    # Skin only. A chip neuron without a constant input rests far below its threshold, where a
    # model's rests just under it. Larger weights make up for that, and the map fires faster.
    map_gain: Annotated[float, Field(ge=0.5, le=10)] = 2.5
    # How many times slower than the signal the chip runs. None: 1, unless the model fires above
    # 100 Hz. A slowed chip cannot run live.
    slowdown: Annotated[float, Field(ge=1, le=1000)] | None = None
    relays: bool = True  # whether an input for several chips passes through neurons on one
    calibrate: bool = True  # if false, the biases are those of the one chip that was recorded
    seed: NonNegativeInt = 0  # of the batches and the rounding
    retraining: Tuning = Tuning()  # on an emulated chip without mismatch
    # On the target chip. By default a skin makes 100 updates of 15 excerpts, force 60 of 8, and
    # most others 50 of 8. With 0 updates, neurons are only matched.
    tuning: Tuning = Tuning()
    emulator: Emulation = Emulation()
    energies: Energies = Energies()


class Target(Settings):
    """The chip that a deployment is tuned for.

    A board is the one with the `serial_number`, or else number `chip_seed` among the free ones.
    """

    chip: Literal["emulator", "board"] = "emulator"
    chip_seed: int = 0
    serial_number: str | None = None
    circuit: CircuitName = "measured"  # a deployment of the first release has the nominal one
    settings: DeploySettings = DeploySettings()
