"""Run presses through a cuneate model, and measure each one."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.evaluation.localisation import match_contacts
from zoo.evaluation.skin_baselines import weighted_centroid
from zoo.learning.calcium import DT_MS
from zoo.models.base import Batch
from zoo.models.offset import without_offset
from zoo.models.skin.calibration import PRESSED
from zoo.models.skin.scoring import Scored, summarise
from zoo.models.skin.settings import INPUT, OUTPUT
from zoo.readouts.centroid import centroid_mm

if TYPE_CHECKING:
    from zoo.models.cuneate.nucleus import CuneateNucleus


class Press(NamedTuple):
    """One trial, and the network's response to it."""

    trial: int
    true_mm: np.ndarray  # [contact, 2]; no rows if the data has no labels
    load: np.ndarray  # [step], as a fraction of the trial's peak force
    peak_force_n: float  # 0 if unknown
    spikes: dict[str, np.ndarray]  # each population's [(step, neuron), spike]
    sensor_centroid_mm: np.ndarray | None  # the baseline; None for recorded spikes

    def neurons_between(self, name: str, start: int, stop: int) -> np.ndarray:
        step, neuron = self.spikes[name]
        return neuron[slice(*np.searchsorted(step, [start, stop]))]


def press_start(load: Tensor | np.ndarray) -> int:
    """The first sample at half the peak force. In the authors' presses, the second force step."""
    return int((1 * (load >= PRESSED * load.max())).argmax())


@torch.no_grad()
def responses(model: "CuneateNucleus", batches: Iterable[Batch]) -> Iterator[Press]:
    sensors_mm, rest = model.sensors_mm.cpu().numpy(), model.encoder.baseline.cpu().numpy()
    for batch in batches:
        rate_hz, signals = float(batch["rate_hz"][0]), batch["signals"][:, : batch["length"].max()]
        if model.removes_offset and signals.shape[1] > 1:
            signals = without_offset(signals)
        network, inputs = model.drive(signals, rate_hz)
        hold = model.hold(rate_hz)
        steps = hold.sample_of_step(signals.shape[1])
        spikes = network({INPUT: inputs}, sample_of_step=steps, record=True).spikes
        events = {name: torch.stack(each).cpu().numpy() for name, each in spikes.items()}
        for row in range(len(signals)):
            trial = {name: values[row].cpu().numpy() for name, values in batch.items()}
            length, true_mm = int(trial["length"]), trial["positions_mm"].astype(float)
            load, end = trial["load"][:length], hold.steps(length)
            baseline_mm = None
            if network is model.network:
                pressed = signals[row, :length].cpu().numpy()[load >= PRESSED * load.max()]
                departures = (pressed - rest).astype(float)
                baseline_mm = weighted_centroid(departures, sensors_mm).mean(0)
            yield Press(
                int(trial["trial"]),
                true_mm[~np.isnan(true_mm[:, 0])],
                load[steps[:end].numpy()],
                float(trial["peak_force_n"]),
                {name: e[1:, (e[0] == row) & (e[1] < end)] for name, e in events.items()},
                baseline_mm,
            )


def score(model: "CuneateNucleus", press: Press, steps: tuple[int, int] | None = None) -> Scored:
    """By the centroid of the spikes within `steps`; like the authors, by default of all.

    A press that draws no spike is a miss, and is scored at the centre of the map.
    """
    if len(press.true_mm) != 1:
        raise InputError(
            f"trial {press.trial} has {len(press.true_mm)} contact positions, and the centroid is "
            "scored against one. For pairs, see `somatozoo study cuneate-two-point`"
        )
    centres_mm = model.centres_mm.cpu().double().numpy()
    neurons = press.neurons_between(OUTPUT, *(steps or (0, len(press.load))))
    found_mm = centroid_mm(neurons, centres_mm)
    estimated_mm, missed = match_contacts(press.true_mm, found_mm, centres_mm.mean(0))
    pressed = press.load >= PRESSED * press.load.max()
    fired = sum(int(pressed[step].sum()) for step, _ in press.spikes.values())
    return Scored(
        press.trial,
        press.true_mm,
        estimated_mm,
        missed,
        spurious=0,
        false_at_rest=0,
        rest_s=0,  # a trial is taken as one press, so nothing is measured at rest
        latency_ms=np.nan,
        before_press=(0, 0),
        during_press=(fired, int(pressed.sum()) * DT_MS / 1000),
    )


def baseline_errors_mm(press: Press) -> list[float]:
    """The error of the sensors' weighted centroid, if the trial has signals."""
    if press.sensor_centroid_mm is None:
        return []
    return np.linalg.norm(press.true_mm - press.sensor_centroid_mm, axis=1).tolist()


def evaluate(model: "CuneateNucleus", batches: Iterable[Batch]) -> dict[str, Any]:
    """Of data without labels, only the share of presses that drew no spike can be told."""
    scored, baseline_mm, silent = [], [], []
    for press in responses(model, batches):
        silent.append(not press.spikes[OUTPUT].size)
        if len(press.true_mm):
            scored.append(score(model, press))
            baseline_mm += baseline_errors_mm(press)
    if not scored:
        return {"missed_fraction": float(np.mean(silent)), "trials": len(silent)}
    baseline = {"sensor_centroid_mm": float(np.median(baseline_mm))} if baseline_mm else {}
    return summarise(scored) | baseline
