"""Fit a trained skin model to a changed skin, from a few presses.

A linear map of the channels is put before the model, which stays as it is. The map takes the new
presses to the old skin's signals at the same places. A checkpoint keeps up to 1000 training presses
for this. For an older one, its training data is opened. Without either, gradient descent alone fits
the map, with a warning. A tenth of the presses is held out as the test.

If the map does not lower the presses' error by a tenth, the model stays as it is, with a warning.
"""

import logging
from itertools import chain
from typing import Any

import numpy as np
import torch

from _somatozoo.errors import InputError
from zoo.encoders.recalibrated import Recalibrated
from zoo.evaluation.batches import Batches, needed, offset_removed
from zoo.learning.atlas import Atlas, fit_mixing
from zoo.learning.press_survey import survey_presses
from zoo.presets.base import Plain
from zoo.tasks import Localise, Task

log = logging.getLogger(__name__)

_LEAST_PRESSES = 5
_PACE_WITHOUT_ATLAS = 12.0  # gradient descent then has the whole way to go
_MOST_UNEXPLAINED = 0.25  # of the presses' power
_LEAST_GAIN = 0.1  # of the error, on the very presses that the map is fitted to
_LEAST_COVERAGE = 0.5  # of the spread of the old presses, along each axis


def recalibrated(settings: Plain, data: Any, trained: Task | None, seed: int) -> Task:
    """Return the trained model behind a linear map, which is fitted to the datamodule's presses."""
    if not isinstance(trained, Localise):
        raise InputError("only a trained skin model can be recalibrated; name it with --init")
    batches = [*chain(data.first_epoch(), data.val_dataloader())]
    needed(batches[0], "positions_mm")
    if (channels := batches[0]["signals"].shape[2]) != trained.channels:
        raise InputError(
            f"these presses have {channels} channels, and the model takes {trained.channels}. "
            "For another sensor, train skin/accurate"
        )
    removes_offset = trained.inputs.removes_offset or offset_removed(batches[0])
    task = type(trained)(settings, trained.sizes | {"removes_offset": removes_offset}, seed)
    encoder, old = task.encoder, trained.encoder
    assert isinstance(encoder, Recalibrated)
    try:
        encoder.inner.load_state_dict(getattr(old, "inner", old).state_dict())
        task.network.load_state_dict(trained.network.state_dict())
        task.readout.load_state_dict(trained.readout.state_dict())
    except RuntimeError:
        raise InputError("recalibrating keeps the model's encoder, network and map") from None

    given, batches = batches, [{**each, "signals": task.admitted(each)} for each in batches]
    presses, survey = task.press_means(batches), survey_presses(batches)
    _check_places(presses.positions_mm, task)
    rests = any(bool((each["load"][:, 0] == 0).any()) for each in batches)
    rest = survey.baseline if rests else encoder.inner.baseline
    if stored := trained.provenance.get("atlas"):
        atlas, task.provenance["atlas"] = Atlas.from_text(stored, channels), stored
        fit = fit_mixing(atlas, presses.positions_mm, presses.signals - rest.numpy(), rests)
        matrix, rest, departures = fit.matrix, rest + torch.from_numpy(fit.offset), atlas.departures
        if fit.unexplained > _MOST_UNEXPLAINED:
            log.warning(
                "gains and cross-talk explain only %.0f %% of these presses, so the positions may "
                "stay wrong. Are the places in the model's frame? If so, press more, or train anew",
                100 * max(1 - fit.unexplained, 0),
            )
    else:
        log.warning(
            "the model keeps no atlas of its old skin, and its training data is not at hand. It "
            "is recalibrated by gradient descent alone, which is less accurate"
        )
        encoder.pace.fill_(_PACE_WITHOUT_ATLAS)
        matrix, departures = np.eye(channels), presses.signals - rest.numpy()
    encoder.fit([survey.pressed], rest)
    spread = np.sqrt(np.square(departures).mean(0))
    encoder.mixing.copy_(torch.from_numpy(matrix))
    encoder.spread.copy_(torch.from_numpy(spread.clip(min=1e-3 * spread.max())))
    if stored:
        _drop_a_useless_map(task, encoder, given, is_explained=fit.unexplained <= _MOST_UNEXPLAINED)
    return task


def _drop_a_useless_map(
    task: Localise, encoder: Recalibrated, batches: Batches, is_explained: bool
) -> None:
    """On a skin that has hardly changed, so few presses add more error than they take away."""
    fitted, errors_mm = encoder.mixing.clone(), []
    for mixing in (unchanged := torch.eye(len(fitted)), fitted):
        encoder.mixing.copy_(mixing)
        errors_mm.append(task.eval().chip_score(batches)[1])
    task.train()
    log.info("these presses are typically %.3g mm off, and %.3g mm with the map", *errors_mm)
    if is_explained and errors_mm[1] > (1 - _LEAST_GAIN) * errors_mm[0]:
        log.warning("recalibrating gains too little on these presses, so the model stays as it is")
        encoder.mixing.copy_(unchanged)
        encoder.pace.zero_()


def _check_places(places_mm: np.ndarray, task: Localise) -> None:
    if len(places_mm) < _LEAST_PRESSES:
        raise InputError(
            f"{len(places_mm)} single presses are left beside the test; at least {_LEAST_PRESSES} "
            "are needed, and 20 or more are advisable"
        )
    map_mm, sigma_mm = task.readout.positions_mm.numpy(), float(task.readout.sigma_mm)
    low, high = map_mm.min(0), map_mm.max(0)
    if (outside := ((places_mm < low - sigma_mm) | (places_mm > high + sigma_mm)).any(1)).any():
        raise InputError(
            "a press at ({:g}, {:g}) mm lies outside the model's map, from ({:.0f}, {:.0f}) to "
            "({:.0f}, {:.0f}). Give the places in the frame and unit of its training".format(
                *places_mm[outside][0], *low, *high
            )
        )
    if (places_mm.std(0) < _LEAST_COVERAGE * map_mm.std(0) - sigma_mm / 2).any():
        log.warning("the presses cover only a part of the skin, and the rest may stay wrong")
