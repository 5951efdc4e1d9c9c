"""Run labelled presses through a model, and measure each one."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from zoo.evaluation.localisation import LocalisationError, match_contacts
from zoo.models.base import Batch
from zoo.models.offset import offset_removed, without_offset
from zoo.models.skin.calibration import AT_REST, PRESSED
from zoo.models.skin.settings import INPUT, OUTPUT
from zoo.network import noise_keys
from zoo.readouts import Contact

if TYPE_CHECKING:
    from zoo.models.skin.localiser import SkinLocaliser


@dataclass(frozen=True)
class Scored:
    """One trial."""

    trial: int
    true_mm: np.ndarray  # [contact, 2]
    estimated_mm: np.ndarray  # [contact, 2], matched one to one; the skin's centre if missed
    missed: np.ndarray  # [contact]
    spurious: int  # estimates at the end of the press beyond the number of contacts
    false_at_rest: int
    rest_s: float
    latency_ms: float  # NaN without an onset or a response
    # All populations' spikes, and the seconds they were counted over.
    before_press: tuple[int, float]
    during_press: tuple[int, float]

    @property
    def errors_mm(self) -> np.ndarray:
        return np.linalg.norm(self.estimated_mm - self.true_mm, axis=1)


@torch.no_grad()
def score(
    model: "SkinLocaliser", batch: Batch, seed: int, noise: bool, multitouch: bool = False
) -> list[Scored]:
    """Data with room for several contacts in a trial always gets the multi-touch decoder."""
    multitouch = multitouch or batch["positions_mm"].shape[1] > 1
    signals = batch["signals"].to(model.encoder.baseline)
    if model.removes_offset and signals.shape[1] > 1:
        signals = without_offset(signals)
    elif not model.removes_offset and offset_removed(batch):
        signals = signals + model.encoder.baseline
    model.encoder.check(signals)
    hold = model.hold(float(batch["rate_hz"][0]))
    sample_of_step = hold.sample_of_step(signals.shape[1])
    spikes = model.network(
        {INPUT: model.encoder(signals)},
        sample_of_step=sample_of_step,
        noise_keys=noise_keys(seed, batch["trial"]) if noise else None,
        record=True,
    ).spikes
    events = {name: torch.stack(each).cpu().numpy() for name, each in spikes.items()}
    labels = {name: values.cpu().numpy() for name, values in batch.items() if name != "signals"}
    scored = []
    for row in range(len(signals)):
        trial = {name: values[row] for name, values in labels.items()}
        load = trial["load"][sample_of_step[: hold.steps(int(trial["length"]))].numpy()]
        own = {n: e[1:, slice(*np.searchsorted(e[0], [row, row + 1]))] for n, e in events.items()}
        onset = hold.steps(int(trial["onset"])) if trial["onset"] >= 0 else None
        scored.append(_score_trial(model, trial, load, onset, own, multitouch))
    return scored


def _score_trial(
    model: "SkinLocaliser",
    trial: dict[str, Any],
    load: np.ndarray,
    onset: int | None,
    spikes: dict[str, np.ndarray],
    multitouch: bool,
) -> Scored:
    """`load` has a value for each step; `spikes` holds each population's (steps, neurons)."""
    dt_s = model.network.graph.dt_ms / 1000
    true_mm = trial["positions_mm"][~np.isnan(trial["positions_mm"][:, 0])].astype(float)
    pressed, loaded = np.flatnonzero(load >= PRESSED * load.max()), np.flatnonzero(load >= AT_REST)
    start, end = int(pressed[0]), int(pressed[-1]) + 1
    first_load, last_load = (int(loaded[0]), int(loaded[-1]) + 1) if len(loaded) else (start, end)

    decoder, (step, neuron) = model.decoder(multitouch), spikes[OUTPUT]
    cut, last = np.searchsorted(step, [end, len(load)])
    ended = decoder.push(step[:cut], neuron[:cut], end)
    at_end = decoder.touching
    earlier = [contact for contact in ended if contact.end_s > start * dt_s]
    contacts = ended + decoder.push(step[cut:last] - end, neuron[cut:last], len(load) - end)
    contacts += decoder.touching

    found: list[Contact]
    if multitouch:
        found = at_end
    elif trial["has_force"]:
        found = at_end or earlier[-1:]
    else:
        found = sorted(contacts, key=lambda contact: contact.end_s - contact.start_s)[-1:]
    found_mm = np.array([(contact.x_mm, contact.y_mm) for contact in found]).reshape(-1, 2)
    estimated_mm, missed = match_contacts(true_mm, found_mm, model.map.centre_mm.cpu().numpy())

    def spikes_between(low: int, high: int) -> tuple[int, float]:
        total = sum(
            int(np.diff(np.searchsorted(each[0], [low, high]))[0]) for each in spikes.values()
        )
        return total, (high - low) * dt_s

    responses = step[(step >= onset) & (step < end)] - onset if onset is not None else []
    return Scored(
        trial=int(trial["trial"]),
        true_mm=true_mm,
        estimated_mm=estimated_mm,
        missed=missed,
        spurious=max(len(found) - len(true_mm), 0),
        false_at_rest=sum(not first_load * dt_s <= c.start_s <= last_load * dt_s for c in contacts),
        rest_s=(len(load) - last_load + first_load) * dt_s,
        latency_ms=1000 * dt_s * responses[0] if len(responses) else np.nan,
        before_press=spikes_between(0, first_load),
        during_press=spikes_between(start, end),
    )


def add_to(metric: LocalisationError, scored: Iterable[Scored]) -> None:
    for each in scored:
        values = (each.errors_mm.astype(np.float32), each.missed)
        metric.update(*(torch.from_numpy(v).to(metric.device) for v in values))


def as_table(scored: list[Scored], contacts: int) -> Tensor:
    """[trial, contact, (error in mm, missed)], padded with NaN."""
    table = np.full((len(scored), contacts, 2), np.nan, np.float32)
    for row, each in zip(table, scored, strict=True):
        row[: len(each.missed)] = np.stack([each.errors_mm, each.missed], 1)
    return torch.from_numpy(table)


def summarise(scored: list[Scored]) -> dict[str, Any]:
    """The metrics of a set of trials. Those that its trials cannot show are left out."""
    metric = LocalisationError(sync_on_compute=False)
    add_to(metric, scored)
    metrics: dict[str, Any] = {name: float(value) for name, value in metric.compute().items()}
    latencies_ms = [each.latency_ms for each in scored if not np.isnan(each.latency_ms)]
    if latencies_ms:
        metrics["median_latency_ms"] = float(np.median(latencies_ms))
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
    return metrics | {"trials": len(scored)}


def pooled(scored: Iterable[Scored], field: str) -> np.ndarray:
    """One of the per-contact fields, over all trials."""
    return np.concatenate([getattr(each, field) for each in scored])
