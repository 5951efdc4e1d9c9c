"""A config's `data` section, for each family."""

from typing import Annotated, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from _somatozoo.settings import Settings
from datamodules.motor_units.decomposition import DecompositionSettings
from datamodules.motor_units.raw import RawHandSimulator
from datamodules.motor_units.simulator import HandSimulator
from datamodules.skin.simulator import ForearmSimulator
from datamodules.texture.simulator import GratingSimulator

Fraction = Annotated[float, Field(gt=0, lt=1)]


class DataSettings(Settings):
    """The keys that every family has."""

    path: str  # a file, a folder, a downloadable set or the family's simulator
    batch_size: PositiveInt = 10  # the trials in an update; for force, the windows
    num_workers: NonNegativeInt = 0  # processes that load batches
    validation_fraction: Fraction = 0.1  # of the trials that do not test, if the data marks none
    test_fraction: Fraction = 0.2  # of all trials, if the data marks none
    split_seed: NonNegativeInt = 0  # of the drawn split
    # Cross-validation: test on part `fold` of `folds`, whatever the data marks.
    fold: NonNegativeInt | None = None
    folds: Annotated[int, Field(ge=2)] = 5

    @model_validator(mode="after")
    def _fold_exists(self) -> Self:
        if self.fold is not None and self.fold >= self.folds:
            raise ValueError(f"fold counts from 0 and must be below folds ({self.folds})")
        return self


class SignalSettings(DataSettings):
    rate_hz: PositiveFloat | None = None  # for data that states none
    # Subtract each trial's first sample, for a sensor whose resting level wanders.
    # Default: on for FabricSlide, off for other data.
    remove_offset: bool | None = None
    # Keep the trials of each of the `groups` in one part. A skin, cuneate or texture config needs
    # this for a file, so that older models keep their splits.
    use_groups: bool = False


class SkinDataSettings(SignalSettings):
    remove_offset: bool = False  # subtract each trial's first sample
    # Latency counts from the first change above this, in the signals' unit.
    # Default: the paper's 3 pm on the forearm skin, and 15 times the noise at rest on others.
    onset_threshold: PositiveFloat | None = None
    simulator: ForearmSimulator = ForearmSimulator()


class CuneateDataSettings(SkinDataSettings):
    # The authors' used_in_report.mat. Default: the one beside their data, if that is the data.
    constants: str | None = None


class TextureDataSettings(SignalSettings):
    surfaces: Literal["fabric", "board"] = "fabric"  # which part of FabricSlide
    test_speeds_mm_s: tuple[PositiveFloat, ...] = (50.0,)  # of FabricSlide, either way
    validation_speeds_mm_s: tuple[PositiveFloat, ...] = (120.0,)
    simulator: GratingSimulator = GratingSimulator()


class GeneralDataSettings(TextureDataSettings):
    batch_size: PositiveInt = 32
    use_groups: bool = True


class ForceDataSettings(DataSettings):
    """`batch_size` counts the windows of one trial that make an update."""

    # Train before this time and test after it. A single recording is otherwise tested on its last
    # 20 %.
    test_from_s: PositiveFloat | None = None
    until_s: PositiveFloat | None = None  # leave out all that is later
    # %MVC = 100·(force − force_offset)/force_mvc
    force_offset: float = 0.0
    force_mvc: float | None = None  # a negative one turns the sign
    rate_hz: PositiveFloat | None = None  # for a file that states none
    force_path: str | None = None  # a second file, for spikes that come without force
    decompose: bool = False  # find the units in the file's EMG, even if it stores some
    decomposition: DecompositionSettings = DecompositionSettings()
    simulator: HandSimulator = HandSimulator()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.force_mvc == 0:
            raise ValueError("force_mvc may not be zero")
        if self.test_from_s and self.fold is not None:
            raise ValueError("test_from_s and fold are two ways to split; give one")
        return self


class CausalDecompositionSettings(DecompositionSettings):
    """Only the training part is decomposed, so the search is longer and admits less clear units."""

    starts: PositiveInt = 192
    min_silhouette: Annotated[float, Field(ge=0, lt=1)] = 0.88  # lower than offline


class EmgDataSettings(ForceDataSettings):
    decomposition: CausalDecompositionSettings = CausalDecompositionSettings()
    simulator: RawHandSimulator = RawHandSimulator()


SETTINGS: dict[str, type[DataSettings]] = {
    "skin": SkinDataSettings,
    "cuneate": CuneateDataSettings,
    "texture": TextureDataSettings,
    "classifier": GeneralDataSettings,
    "regressor": GeneralDataSettings,
    "force": ForceDataSettings,
    "emg": EmgDataSettings,
}
