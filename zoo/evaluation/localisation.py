"""Run labelled presses through a model, and score the contacts that `predict` would print.

The contacts that overlap a press longest are matched to it, one to one. A missed one is scored at
the skin's centre. Latency runs from the first sample above `data.onset_threshold` (3 pm on the
forearm) to the map's first spike.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from zoo.evaluation.batches import Batch, batch_rate_hz, offset_removed
from zoo.evaluation.response import median_response
from zoo.evaluation.skin_baselines import weighted_centroid
from zoo.learning.press_survey import AT_REST, PRESSED
from zoo.models import ModelState, SpikingModel
from zoo.network import noise_keys
from zoo.readouts.skin_map import OUTPUT, SkinMap

_NEAR = 0.05  # of the map's diagonal: a live position this close to the press is right
_GLANCE_S, _LONGEST_RESPONSE_S = 0.01, 1.0


class Press(NamedTuple):
    """One trial, and the network's response to it."""

    trial: int
    true_mm: np.ndarray  # [contact, 2]; no rows if the data has no labels
    load: np.ndarray  # [step], as a fraction of the trial's peak force
    onset: int | None  # the step at which the signals leave their rest
    peak_force_n: float  # 0 if unknown
    spikes: dict[str, np.ndarray]  # each population's [(step, neuron), spike]
    sensor_centroid_mm: np.ndarray | None  # a baseline, if the sensors' places are given

    def neurons_between(self, name: str, start: int, stop: int) -> np.ndarray:
        """Return the neuron of each of a population's spikes in these steps."""
        step, neuron = self.spikes[name]
        return neuron[slice(*np.searchsorted(step, [start, stop]))]


@dataclass(frozen=True)
class ScoredPress:
    trial: int
    true_mm: np.ndarray  # [contact, 2]
    estimated_mm: np.ndarray  # [contact, 2], matched one to one; the skin's centre if missed
    missed: np.ndarray  # [contact]
    during_press: tuple[int, float]  # all populations' spikes, and the seconds that they took
    before_press: tuple[int, float] = (0, 0.0)
    spurious: int = 0  # contacts found during the press, beyond the true number
    false_at_rest: int = 0
    rest_s: float = 0.0
    latency_ms: float = np.nan  # NaN without an onset or a response
    sensor_centroid_mm: np.ndarray | None = None
    response_ms: float = np.nan  # NaN if it was not timed, and infinite if it was never right

    @property
    def errors_mm(self) -> np.ndarray:
        return np.linalg.norm(self.estimated_mm - self.true_mm, axis=1)


def press_start(load: Tensor | np.ndarray) -> int:
    """Return the first sample at half the peak force."""
    return int((1 * (load >= PRESSED * load.max())).argmax())


@torch.no_grad()
def responses(
    model: SpikingModel,
    batches: Iterable[Batch],
    seed: int = 0,
    noise: bool = True,
    sensors_mm: np.ndarray | None = None,
) -> Iterator[Press]:
    """Run the presses a batch at a time, with the noise that `predict` gives each."""
    rest = model.encoder.baseline
    for batch in batches:
        signals = batch["signals"][:, : int(batch["length"].max())].to(rest)
        rate_hz, state = model.held_rate_hz(batch_rate_hz(batch)), ModelState()
        if offset_removed(batch) and not model.inputs.removes_offset:
            signals = signals + rest
        elif signals.shape[1] == 1:  # a snapshot has no earlier sample to subtract
            state = ModelState(offset=torch.zeros_like(signals))
        keys = noise_keys(seed, batch["trial"]) if noise else None
        activity, state = model.run(signals, state, rate_hz=rate_hz, noise_keys=keys, record=True)
        events = {name: torch.stack(each).cpu().numpy() for name, each in activity.spikes.items()}
        hold = model.hold(rate_hz)
        for row, length in enumerate(batch["length"].tolist()):
            true_mm, load = (batch[name][row].cpu().numpy() for name in ("positions_mm", "load"))
            onset, centroid_mm, load = int(batch["onset"][row]), None, load[:length]
            if sensors_mm is not None and signals.shape[2] == len(sensors_mm):
                own = signals[row, :length] - (0 if state.offset is None else state.offset[row])
                departures = (own - rest).cpu().double().numpy()[load >= PRESSED * load.max()]
                centroid_mm = weighted_centroid(departures, sensors_mm).mean(0)
            spikes = {
                n: e[1:, slice(*np.searchsorted(e[0], [row, row + 1]))] for n, e in events.items()
            }
            yield Press(
                int(batch["trial"][row]),
                true_mm[~np.isnan(true_mm[:, 0])].astype(float),
                load[hold.sample_of_step(length).numpy()],
                hold.steps(onset) if onset >= 0 else None,
                float(batch["peak_force_n"][row]) if "peak_force_n" in batch else 0.0,
                {name: own[:, own[0] < hold.steps(length)] for name, own in spikes.items()},
                centroid_mm,
            )


def score_press(
    skin_map: SkinMap, press: Press, multitouch: bool = False, timed: bool = False
) -> ScoredPress:
    """Decode a press as `predict` does, and hold the contacts against the true ones.

    The labels only say which of the contacts answer the press: those that overlap it longest.
    """
    dt_s, load, (step, neuron) = skin_map.dt_ms / 1000, press.load, press.spikes[OUTPUT]
    decoder: Any = skin_map.decoder(**{"multitouch": True} if multitouch else {})
    pressed, loaded = np.flatnonzero(load >= PRESSED * load.max()), np.flatnonzero(load >= AT_REST)
    start, end = int(pressed[0]), int(pressed[-1]) + 1
    first_load, last_load = (int(loaded[0]), int(loaded[-1]) + 1) if len(loaded) else (start, end)

    contacts, done, response_ms = [], 0, np.nan

    def decode_until(stop: int) -> None:
        own = slice(*np.searchsorted(step, [done, stop]))
        contacts.extend(decoder.push(step[own] - done, neuron[own], stop - done))

    if timed and len(press.true_mm):
        onset, response_ms = first_load if press.onset is None else press.onset, np.inf
        near_mm = _NEAR * float(
            (skin_map.positions_mm.amax(0) - skin_map.positions_mm.amin(0)).norm()
        )
        stride = max(round(_GLANCE_S / dt_s), 1)
        for stop in range(
            onset + stride, min(end, onset + round(_LONGEST_RESPONSE_S / dt_s)) + 1, stride
        ):
            decode_until(stop)
            done, live_mm = stop, np.reshape([each[-2:] for each in decoder.live], (-1, 2))
            if (np.linalg.norm(press.true_mm[:, None] - live_mm, axis=2) <= near_mm).any(1).all():
                response_ms = 1000 * dt_s * (stop - onset)
                break
    decode_until(len(load))
    contacts += decoder.touching

    def overlap_s(contact: Any) -> float:
        return min(contact.end_s, last_load * dt_s) - max(contact.start_s, first_load * dt_s)

    def spikes_between(low: int, high: int) -> tuple[int, float]:
        total = sum(len(press.neurons_between(name, low, high)) for name in press.spikes)
        return total, (high - low) * dt_s

    found = sorted((each for each in contacts if overlap_s(each) > 0), key=overlap_s, reverse=True)
    found_mm = np.reshape([each[-2:] for each in found[: len(press.true_mm)]], (-1, 2))
    centre_mm = skin_map.positions_mm.mean(0).cpu().numpy()
    answers = (
        [] if press.onset is None else step[(step >= press.onset) & (step < end)] - press.onset
    )
    return ScoredPress(
        press.trial,
        press.true_mm,
        *match_contacts(press.true_mm, found_mm, centre_mm),
        during_press=spikes_between(start, end),
        before_press=spikes_between(0, first_load),
        spurious=len(found) - len(found_mm),
        false_at_rest=sum(not first_load * dt_s <= c.start_s <= last_load * dt_s for c in contacts),
        rest_s=(len(load) - last_load + first_load) * dt_s,
        latency_ms=1000 * dt_s * answers[0] if len(answers) else np.nan,
        sensor_centroid_mm=press.sensor_centroid_mm,
        response_ms=response_ms,
    )


def match_contacts(
    true_mm: np.ndarray, found_mm: np.ndarray, centre_mm: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return an estimate for each true contact, and which contacts were missed.

    The pairing is one to one, with the least total distance. A contact left
    without an estimate is scored at the centre of the skin, as in the paper.
    """
    contacts, estimates = linear_sum_assignment(np.linalg.norm(true_mm[:, None] - found_mm, axis=2))
    estimated_mm = np.tile(centre_mm.astype(float), (len(true_mm), 1))
    estimated_mm[contacts] = found_mm[estimates]
    return estimated_mm, ~np.isin(np.arange(len(true_mm)), contacts)


def summarise(scored: list[ScoredPress]) -> dict[str, Any]:
    """Return the metrics of a set of trials. Those that its trials cannot show are left out."""
    if not len(errors_mm := pooled(scored, "errors_mm")):  # without labels, only a miss can be told
        missed = [not each.spurious for each in scored]
        return {"missed_fraction": float(np.mean(missed)), "trials": len(scored)}
    metrics: dict[str, Any] = {
        "median_error_mm": float(np.median(errors_mm)),
        "mean_error_mm": float(errors_mm.mean()),
        "missed_fraction": float(pooled(scored, "missed").mean()),
    }
    latencies_ms = [each.latency_ms for each in scored if not np.isnan(each.latency_ms)]
    if latencies_ms:
        metrics["median_latency_ms"] = float(np.median(latencies_ms))
    metrics |= median_response(each.response_ms for each in scored)
    if rest_s := sum(each.rest_s for each in scored):
        metrics["false_contacts_per_min"] = 60 * sum(each.false_at_rest for each in scored) / rest_s
    if any(len(each.true_mm) > 1 or each.spurious for each in scored):
        metrics["spurious_per_trial"] = float(np.mean([each.spurious for each in scored]))
    for name, spans in (
        ("rest_spikes_per_s", [each.before_press for each in scored]),
        ("contact_spikes_per_s", [each.during_press for each in scored]),
    ):
        count, seconds = np.sum(spans, axis=0)
        if seconds:
            metrics[name] = float(count / seconds)
    metrics["trials"] = len(scored)
    known = [each for each in scored if each.sensor_centroid_mm is not None]
    if misses_mm := [np.linalg.norm(e.true_mm - e.sensor_centroid_mm, axis=1) for e in known]:
        metrics["sensor_centroid_mm"] = float(np.median(np.concatenate(misses_mm)))
    return metrics


def pooled(scored: Iterable[ScoredPress], field: str) -> np.ndarray:
    """Return one of the fields that have a row for each contact, over all trials."""
    return np.concatenate([getattr(each, field) for each in scored])
