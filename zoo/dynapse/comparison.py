"""One test trial, as the model and as the chip saw it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from zoo.models import SpikingModel
from zoo.network import Activity, Network, Spikes
from zoo.readouts.base import CountDecoder, Readout

_LONGEST_STEPS = 20_000


class Side(NamedTuple):
    spikes: Mapping[str, Spikes]
    estimates: Tensor  # [bin, k], as the readout gives them in their own unit


class Comparison(NamedTuple):
    model: Side
    chip: Side
    names: list[str]  # of the estimates
    sizes: Mapping[str, int]
    steps: int
    bin_steps: int
    dt_ms: float


@contextmanager
def watching(network: Network) -> Iterator[dict[str, Any]]:
    """Yield a dict that takes the network's next run, so that no board time is spent on another."""
    run: dict[str, Any] = {}

    def before(_: Network, given: tuple, options: dict[str, Any]) -> Any:
        return None if run else (given, options | {"observe": None, "record": True})

    def after(_: Network, given: tuple, options: dict[str, Any], activity: Activity) -> None:
        if not run:
            run.update(inputs=given[0], options=options, activity=activity)

    with (
        network.register_forward_pre_hook(before, with_kwargs=True),
        network.register_forward_hook(after, with_kwargs=True),
    ):
        yield run


@torch.no_grad()
def compare(model: SpikingModel, tuned: Readout, on_chip: Mapping[str, Any]) -> Comparison:
    """Run the model on what a chip was `watching`, and read both out; the chip by `tuned`."""
    readout, sizes = model.readout, model.network.layout.sizes
    activities = model.network(on_chip["inputs"], **on_chip["options"]), on_chip["activity"]
    bins = max(min(activities[1].state.step, _LONGEST_STEPS) // readout.bin_steps, 1)
    steps, dt_ms = bins * readout.bin_steps, model.network.graph.dt_ms
    names = [
        name
        for name in readout.outputs.names
        if not readout.outputs.episodic or name not in ("start_s", "end_s")
    ]

    def side(activity: Activity, readout: Readout) -> Side:
        spikes, counts = {}, {name: each[:1, :bins] for name, each in activity.counts.items()}
        for name, own in activity.spikes.items():
            shown = (own.trial == 0) & (own.step < steps)
            spikes[name] = Spikes(*(each[shown].long() for each in own))
        decoder = readout.decoder()
        records = decoder.read(Activity(counts, spikes, activity.state), steps) + decoder.ongoing
        if isinstance(decoder, CountDecoder):
            return Side(spikes, readout.outputs.exported(decoder.estimates))
        # Each record holds from its start to its end.
        estimates = torch.full((bins, len(names)), torch.nan)
        times_s = readout.bin_steps * torch.arange(bins) * dt_ms / 1000
        for each in records:
            lasting = (times_s >= each.start_s) & (times_s <= each.end_s)
            estimates[lasting] = torch.tensor([float(getattr(each, name)) for name in names])
        return Side(spikes, estimates)

    in_model, on_the_chip = map(side, activities, (readout, tuned))
    return Comparison(in_model, on_the_chip, names, sizes, steps, readout.bin_steps, dt_ms)
