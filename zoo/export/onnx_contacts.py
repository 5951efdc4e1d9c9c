"""The single-touch decoders in ONNX, on dense arrays."""

import math

import torch
from onnx import helper
from torch import Tensor

from zoo.export.onnx_state import PackedState, Variables
from zoo.export.symbolic import Symbol, cat
from zoo.readouts import Decoding, SomatotopicMap
from zoo.readouts.barycentre import SILENT_HZ
from zoo.readouts.centroid import CentroidDecoding


class ContactStep:
    """`BarycentreDetector` and `Tracker`."""

    columns = ("start_s", "end_s", "x_mm", "y_mm")

    def __init__(
        self, settings: Decoding, skin_map: SomatotopicMap, dt_ms: float, state: PackedState
    ) -> None:
        self._settings, self._dt_ms = settings, dt_ms
        self._positions_mm = skin_map.positions_mm.double()
        state.add("activity_hz", len(self._positions_mm))
        for name in ("barycentre_mm", "track_mm"):
            state.add(name, 2)
        for name in ("first_step", "last_step", "excess", "weight"):
            state.add(name, 1)
        state.add("confirmed", 1, torch.bool)

    def __call__(self, spikes: Symbol, step: Symbol, carried: Variables) -> Symbol:
        """The contact in progress, or NaN."""
        level = self._detect(spikes.double(), carried)
        self._track(level, step.double(), carried)
        span_s = cat([carried["first_step"], carried["last_step"] + 1], 1) * self._dt_ms / 1000
        return carried["confirmed"].where(cat([span_s, carried["track_mm"]], 1), math.nan)

    def _detect(self, spikes: Symbol, carried: Variables) -> Symbol:
        """Move the barycentre, and return the mean activity over its threshold."""
        settings, neurons, tape = self._settings, len(self._positions_mm), spikes.tape
        faded_hz = carried["activity_hz"] * math.exp(-self._dt_ms / settings.tau_ms)
        # Not ONNX's Shrink: ONNX Runtime rounds that to float32, and so makes ties.
        activity_hz = faded_hz * (faded_hz >= SILENT_HZ).double() + 1000 / settings.tau_ms * spikes
        carried["activity_hz"] = activity_hz

        chosen_hz = activity_hz
        if settings.quantile:
            share, active = 1 - settings.quantile, activity_hz.sign().sum(1, True)
            rank = (share * (active - 1).clamp(min=0) + 1e-9).to(torch.int64)
            most = tape.symbol([int(share * (neurons - 1) + 1e-9) + 1], torch.int64)
            sorted_hz, order = tape.new(torch.float64), tape.new(torch.int64)
            tape.nodes.append(
                helper.make_node(
                    "TopK", [activity_hz.name, most.name], [sorted_hz.name, order.name]
                )
            )
            least_hz = sorted_hz.apply("GatherElements", rank, axis=1)
            chosen_hz = activity_hz * (activity_hz >= least_hz).double()
        barycentre_mm = chosen_hz @ self._positions_mm / chosen_hz.sum(1, True)
        moved = spikes.sum(1, True) > 0
        carried["barycentre_mm"] = moved.where(barycentre_mm, carried["barycentre_mm"])
        return activity_hz.sum(1, True) / (settings.threshold_hz * neurons)

    def _track(self, level: Symbol, step: Symbol, carried: Variables) -> None:
        settings, dt_ms = self._settings, self._dt_ms
        keep, seen, weight = settings.smoothing_per_ms**dt_ms, level > 1, carried["weight"]
        first_step = (seen & weight.eq(0)).where(step, carried["first_step"])
        last_step = seen.where(step, carried["last_step"])
        excess = carried["excess"] + (level - 1).clamp(min=0)
        lasted = step - first_step + 1 >= round(settings.confirm_ms / dt_ms)
        proven = seen & lasted & (excess >= settings.confirm_excess_ms / dt_ms)
        weight = seen.where(keep * weight + (1 - keep), weight)
        track_mm = carried["track_mm"]
        moved_mm = track_mm + (1 - keep) / weight * (carried["barycentre_mm"] - track_mm)
        bridged = step - last_step < round(settings.bridge_ms / dt_ms)
        alive = seen | (carried["confirmed"] & bridged)
        carried.update(
            first_step=first_step,
            last_step=last_step,
            track_mm=seen.where(moved_mm, track_mm),
            excess=alive.where(excess, 0),
            weight=alive.where(weight, 0),
            confirmed=alive & (carried["confirmed"] | proven),
        )


class CentroidStep:
    """The contacts of `CentroidDecoder`."""

    def __init__(
        self, settings: CentroidDecoding, centres_mm: Tensor, dt_ms: float, state: PackedState
    ) -> None:
        self._settings, self._centres_mm, self._dt_ms = settings, centres_mm.double(), dt_ms
        state.add("sum_mm", 2)
        for name in ("spikes", "first_step", "last_step"):
            state.add(name, 1)

    def __call__(self, spikes: Symbol, step: Symbol, carried: Variables) -> Symbol:
        """The contact in progress, or NaN."""
        spikes, step = spikes.double(), step.double()
        fired, bridge_steps = spikes.sum(1, True), round(self._settings.bridge_ms / self._dt_ms)
        first_step = carried["spikes"].eq(0).where(step, carried["first_step"])
        last_step = (fired > 0).where(step, carried["last_step"])
        alive = step - last_step < max(bridge_steps, 1)
        count = alive.where(carried["spikes"] + fired, 0)
        sum_mm = alive.where(carried["sum_mm"] + spikes @ self._centres_mm, 0)
        carried.update(first_step=first_step, last_step=last_step, spikes=count, sum_mm=sum_mm)
        span_s = cat([first_step, last_step + 1], 1) * self._dt_ms / 1000
        enough = count >= self._settings.min_spikes
        return enough.where(cat([span_s, sum_mm / count], 1), math.nan)
