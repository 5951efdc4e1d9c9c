"""The datamodules of trials with labels or targets: from any sensor, and from a fingertip."""

import dataclasses
from pathlib import Path
from typing import ClassVar

import numpy as np

from _somatozoo.errors import InputError, concerning
from datamodules.rates import agreed_rate
from datamodules.settings import GeneralDataSettings, TextureDataSettings
from datamodules.signals import SignalDataModule
from datamodules.splits import TEST, TRAIN, VALIDATION
from datamodules.texture.readers import holds_general_data, holds_slides, read_slides
from datamodules.trial_arrays import GENERAL, SLIDES
from datamodules.trials import Trials


class GeneralDataModule(SignalDataModule):
    """Signals, snapshots or events of any sensor, with labels or targets."""

    family = "general"
    simulator = "gratings_sim"
    settings_type: ClassVar[type[TextureDataSettings]] = GeneralDataSettings
    form = GENERAL
    settings: TextureDataSettings

    def _open(self) -> Trials:
        settings = self.settings
        if self.source is None:
            slides = settings.simulator.simulate()
            with concerning(self.simulator):
                agreed_rate(slides.rate_hz, settings.rate_hz)
            return slides
        slides = read_slides(self.source, settings.rate_hz, None, settings.surfaces, self.form)
        return _split_by_speed(slides, settings)

    @classmethod
    def _for_a_store(cls, trials: Trials) -> Trials:
        """A store does not keep the speeds, so it marks the split that they would give."""
        return _split_by_speed(super()._for_a_store(trials), cls.settings_type(path=""))

    @classmethod
    def recognises(cls, path: Path) -> bool:
        try:
            return holds_general_data(path) if cls.form is GENERAL else holds_slides(path)
        except InputError:
            return False


class TextureDataModule(GeneralDataModule):
    """Labelled slides.

    Where they are known, a trial also holds speed_mm_s, periods_mm [slide] and slides_s
    [slide, (start, end)].
    """

    family = "texture"
    settings_type = TextureDataSettings
    form = SLIDES

    def _check(self, trials: Trials) -> None:
        if trials.labels is None:
            raise InputError(
                "training and evaluating need labels: a folder for each class, an array "
                "'labels', or a column 'label'. `somatozoo predict` needs none"
            )


def _split_by_speed(slides: Trials, settings: TextureDataSettings) -> Trials:
    is_fabricslide = slides.facts.keys() == {"speed_mm_s"}
    if slides.split is not None or not is_fabricslide:
        return slides
    if both := set(settings.test_speeds_mm_s) & set(settings.validation_speeds_mm_s):
        raise InputError(f"data: {min(both):g} mm/s is both a test and a validation speed")
    speeds_mm_s = np.abs(slides.facts["speed_mm_s"])
    split = np.full(len(slides), TRAIN)
    for part, key in ((TEST, "test_speeds_mm_s"), (VALIDATION, "validation_speeds_mm_s")):
        held_out = np.isin(speeds_mm_s, getattr(settings, key))
        chosen = getattr(settings, key) not in ((), type(settings).model_fields[key].default)
        if chosen and not held_out.any():
            known = ", ".join(f"{speed:g}" for speed in np.unique(speeds_mm_s))
            raise InputError(f"data.{key}: no slide has such a speed; there are {known} mm/s")
        split[held_out] = part
    return dataclasses.replace(slides, split=split)
