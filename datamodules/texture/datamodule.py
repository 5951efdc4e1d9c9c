"""The texture family's LightningDataModule."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from pydantic import PositiveFloat
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, default_collate

from _somatozoo.errors import InputError, concerning
from datamodules.base import DataSettings
from datamodules.clock import agreed_rate
from datamodules.signals import SignalDataModule, warn_if_transposed, with_channels
from datamodules.splits import TEST, TRAIN, VALIDATION
from datamodules.store import LazyTrials, write_store
from datamodules.texture.readers import holds_slides, read_slides
from datamodules.texture.simulator import GratingSimulator
from datamodules.texture.slides import Slides, join


class TextureDataSettings(DataSettings):
    rate_hz: PositiveFloat | None = None  # for files that state none
    # Subtract each trial's first sample. Default: on for FabricSlide, off for other data.
    remove_offset: bool | None = None
    # For FabricSlide: which part, and the speeds held out, in either direction.
    surfaces: Literal["fabric", "board"] = "fabric"
    test_speeds_mm_s: tuple[PositiveFloat, ...] = (50.0,)
    validation_speeds_mm_s: tuple[PositiveFloat, ...] = (120.0,)
    simulator: GratingSimulator = GratingSimulator()


class TextureDataModule(SignalDataModule):
    """Labelled slides. A trial holds:

    signals         [time, channel], in the sensor's own unit; a batch pads them with zeros
    length          the samples before the padding
    rate_hz
    label           the name of its class
    offset_removed  whether its first sample was subtracted
    trial           its number in the data

    and where they are known, speed_mm_s, periods_mm [slide] and slides_s [slide, (start, end)].
    """

    family = "texture"
    simulator = "gratings_sim"
    settings_type = TextureDataSettings
    settings: TextureDataSettings

    def __init__(self, path: str | Path | None = None, *, seed: int = 0, **settings: Any) -> None:
        super().__init__(path, seed=seed, **settings)
        self.slides = _load(self.source, self.settings)
        with concerning(self.source):
            if self.slides.labels is None:
                raise InputError(
                    "training and evaluating need labels: a folder for each class, an array "
                    "'labels', or a column 'label'. `somatozoo predict` needs none"
                )
            _require_rate(self.slides, "--data.rate_hz")
            self._fingerprint = self.slides.digest()
        self.channel_names = self.slides.channel_names
        warn_if_transposed(self.source, int(self.slides.lengths.max()), self.slides.channels)
        self.labels = np.array(self.slides.labels)
        asked = self.settings.remove_offset
        self.remove_offset = self.slides.remove_offset if asked is None else asked

    def _take_channels(self, order: list[int]) -> None:
        signals = with_channels(self.slides.signals, order)
        self.slides = dataclasses.replace(self.slides, signals=signals, channel_names=None)
        self._fingerprint = self.slides.digest()

    def __len__(self) -> int:
        return len(self.slides)

    def __getitem__(self, trial: int) -> dict[str, Any]:
        signals = self.slides[trial]
        return {
            "signals": (signals - signals[0] if self.remove_offset else signals).astype(np.float32),
            "length": len(signals),
            "rate_hz": self.slides.rate_hz,
            "label": str(self.labels[trial]),
            "offset_removed": self.remove_offset,
            "trial": trial,
            **{name: values[trial] for name, values in self.slides.facts.items()},
        }

    def loader(self, trials: Sequence[int] | np.ndarray, shuffle: bool = False) -> DataLoader:
        loader = super().loader(trials, shuffle)
        loader.collate_fn = _pad_and_stack
        return loader

    @property
    def marks(self) -> np.ndarray | None:
        return self.slides.split

    @property
    def fingerprint(self) -> str:
        return self._fingerprint

    @functools.cached_property
    def split(self) -> np.ndarray:
        """As for any family, but drawn trials keep the classes' shares, and each class trains."""
        settings = self.settings
        split = np.full(len(self), TRAIN) if self.marks is None else self.marks.copy()
        by_class = np.random.default_rng(settings.split_seed).permutation(len(self))
        by_class = by_class[np.argsort(self.labels[by_class], kind="stable")]
        if settings.fold is not None:
            split[:] = TRAIN
            split[by_class[settings.fold :: settings.folds]] = TEST
        for part, share in (
            (TEST, settings.test_fraction),
            (VALIDATION, settings.validation_fraction),
        ):
            training = by_class[split[by_class] == TRAIN]
            firsts = np.unique(self.labels[training], return_index=True)[1]
            spare = np.delete(training, firsts)
            count = min(max(round(share * len(training)), 1), len(spare))
            if part not in split and count:
                split[spare[((np.arange(count) + 0.5) * len(spare) / count).astype(int)]] = part
        return split

    def train_dataloader(self) -> DataLoader:
        if len(classes := set(self.labels[self.split == TRAIN])) == 1:
            raise InputError(
                f"{self.settings.path}: every training trial is of the class '{classes.pop()}'; "
                "a classifier needs at least two"
            )
        return super().train_dataloader()

    @classmethod
    def recognises(cls, path: Path) -> bool:
        try:
            return holds_slides(path)
        except InputError:
            return False

    @classmethod
    def _read(cls, name: str, rate_hz: float | None, channels: int | None = None) -> Slides:
        settings = TextureDataSettings.parse({"path": name, "rate_hz": rate_hz})
        slides = _load(cls.locate(name), settings, channels)
        with concerning(name):
            slides.digest()
        return slides

    @classmethod
    def read_recording(cls, name: str, rate_hz: float | None, channels: int) -> dict[str, Any]:
        slides = cls._read(name, rate_hz, channels)
        shape = len(slides), int(slides.lengths.max()), slides.channels
        return {
            "trials": LazyTrials(shape, slides.__getitem__),
            "rate_hz": slides.rate_hz,
            "channel_names": slides.channel_names,
        }

    @classmethod
    def convert(cls, names: Sequence[str], out: Path, rate_hz: float | None) -> str:
        parts = [cls._read(name, rate_hz) for name in names]
        for name, part in zip(names, parts, strict=True):
            with concerning(name):
                _require_rate(part, "--rate-hz")
        slides = join(parts, names) if len(parts) > 1 else parts[0]
        write_store(out, cls.family, slides.as_arrays())
        return (
            f"{len(slides)} trials at {slides.rate_hz:g} Hz, {slides.channels} channels, "
            f"{len(set(slides.labels or ()))} classes"
        )


def _load(
    source: Path | None, settings: TextureDataSettings, channels: int | None = None
) -> Slides:
    if source is None:
        slides = settings.simulator.simulate()
        with concerning(TextureDataModule.simulator):
            agreed_rate(slides.rate_hz, settings.rate_hz)
        return slides
    slides = read_slides(source, settings.rate_hz, channels, settings.surfaces)
    if slides.split is not None or "speed_mm_s" not in slides.facts:
        return slides
    if both := set(settings.test_speeds_mm_s) & set(settings.validation_speeds_mm_s):
        raise InputError(f"data: {min(both):g} mm/s is both a test and a validation speed")
    speeds_mm_s = np.abs(slides.facts["speed_mm_s"])
    split = np.full(len(slides), TRAIN)
    for part, key in ((TEST, "test_speeds_mm_s"), (VALIDATION, "validation_speeds_mm_s")):
        held_out = np.isin(speeds_mm_s, getattr(settings, key))
        chosen = getattr(settings, key) not in ((), TextureDataSettings.model_fields[key].default)
        if chosen and not held_out.any():
            known = ", ".join(f"{speed:g}" for speed in np.unique(speeds_mm_s))
            raise InputError(f"data.{key}: no slide has such a speed; there are {known} mm/s")
        split[held_out] = part
    return dataclasses.replace(slides, split=split)


def _require_rate(slides: Slides, option: str) -> None:
    if slides.rate_hz is None:
        raise InputError(
            f"no sampling rate is stated; give it with {option}, or name the time column "
            "with its unit (time_s, time_ms)"
        )


def _pad_and_stack(trials: list[dict[str, Any]]) -> dict[str, Any]:
    signals = [torch.from_numpy(trial.pop("signals")) for trial in trials]
    return {"signals": pad_sequence(signals, batch_first=True), **default_collate(trials)}
