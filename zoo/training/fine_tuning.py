"""Start a new task from the weights of a trained one.

What does not fit is made anew, and a warning names it:

- the encoder, if the number of channels differs;
- the encoder's scales, if the signals have other names, another offset, or a size that differs
  fourfold;
- the readout, if the classes differ, or the targets' names or size. For a skin that is other
  sensors, or presses beyond the old map, and for force other units;
- a tensor of the network, if its shape differs.

A general config takes over the network and the learning rates of a texture model, whose neurons are
in other units.

After an armband model, training goes on turning the band, by half a channel.
"""

import logging
from typing import Any

import numpy as np
import torch

from _somatozoo.errors import InputError
from zoo.models.checks import alike
from zoo.presets.base import INPUT, Plain
from zoo.presets.general import GeneralSettings
from zoo.tasks import Task

log = logging.getLogger(__name__)

_OWN_BANDS_TURN = 0.5  # channels: one person puts a band on more alike than several people do


def sections_to_adopt(settings: GeneralSettings, trained: Task | None) -> dict[str, Any]:
    """Return the trained model's own sections, if its weights mean nothing in the config's network.

    That is so where one has neurons in pA and the other has neurons without units.
    """
    if trained is None or not isinstance(theirs := trained.settings, GeneralSettings):
        return {}
    if (
        len({each.network.populations[INPUT].neuron.has_synapses for each in (settings, theirs)})
        < 2
    ):
        return {}
    log.warning("the first model has another kind of neuron, so it keeps its network and rates")
    stored = theirs.model_dump(mode="json")
    stored["optimisation"]["freeze"] = list(settings.optimisation.freeze)
    if theirs.readout.kind != settings.readout.kind:
        stored["readout"] = {"populations": stored["readout"]["populations"]}
    names = "encoder", "network", "readout", "optimisation", "steps_per_sample"
    return {name: stored[name] for name in names}


def with_its_ring(model: Plain, trained: Task, data: Any) -> dict[str, Any]:
    """Return a config's `model` section, in which the channels form a ring if `trained`'s do."""
    turn = getattr(getattr(trained.settings, "learning", None), "ring_turn_channels", 0)
    if not turn or np.shape(data[0].get("signals"))[-1:] != (trained.channels,):
        return dict(model)
    return {
        **model,
        "learning": {"ring_turn_channels": min(turn, _OWN_BANDS_TURN), **model.get("learning", {})},
    }


def started_from(task: Task, trained: Task, name: str) -> Task:
    """Return `task` with all that fits of the trained one, which is called `name` in the log.

    An encoder for other channels stays as it is in `task`, and so does a readout for other classes,
    targets or places. An encoder for signals of another size keeps only its weights.
    """
    general = all(isinstance(each.settings, GeneralSettings) for each in (task, trained))
    if not general and type(task.settings) is not type(trained.settings):
        raise InputError(
            f"{name} is for {trained.task}, so a config for {task.task} cannot start from it"
        )
    kept = {
        "encoder": type(task.encoder) is type(trained.encoder)
        and task.channels == trained.channels,
        "network": True,
        "readout": type(task.readout) is type(trained.readout) and task.has_outputs_of(trained),
    }
    if kept["readout"]:
        sizes = task.sizes | {
            key: trained.sizes[key] for key in task.readout_sizes if key in trained.sizes
        }
        fitted, task = task, type(task)(task.hparams["settings"], sizes, task.seed)
        task.provenance = fitted.provenance
        _take(task, fitted)
    anew = [f"the {part}" for part, keeps in kept.items() if not keeps]
    rescaled = kept["encoder"] and _other_signals(task, trained)
    scales = {name: each.clone() for name, each in task.encoder.named_buffers()}
    for part in (part for part, keeps in kept.items() if keeps):
        unfit = _take(
            task.get_submodule(part), trained.get_submodule(part), whole=part != "network"
        )
        anew += (
            [f"the {part}"] if unfit and part != "network" else [f"{part}.{key}" for key in unfit]
        )
    if rescaled and "the encoder" not in anew:
        for key, buffer in task.encoder.named_buffers():
            buffer.copy_(scales[key])
        anew.append("the encoder's scales")
    task.carry_on_from(trained)
    task.provenance["init"] = {"model": name, "made_anew": anew}
    if anew:
        log.warning("starting from %s, but with these made anew: %s", name, ", ".join(anew))
    for part in task.settings.optimisation.freeze:
        if any(f"{each}.".startswith((f"the {part}.", f"{part}.")) for each in anew) and [
            *task.get_submodule(part).parameters()
        ]:
            log.warning("the %s is frozen, so what is new in it will never learn", part)
    return task


def _other_signals(task: Task, trained: Task) -> bool:
    """Whether the new signals have another offset, unit or source than the trained encoder's."""
    ours, theirs = task.encoder, trained.encoder
    names = [each.provenance.get("data", {}).get("channel_names") for each in (task, trained)]
    return ours.is_fitted and (
        task.inputs.removes_offset != trained.inputs.removes_offset
        or (all(names) and names[0] != names[1])
        or not alike(ours.baseline, ours.largest, theirs.baseline, theirs.largest)
    )


@torch.no_grad()
def _take(ours: torch.nn.Module, theirs: torch.nn.Module, whole: bool = False) -> list[str]:
    """Copy the tensors of equal name and shape, or with `whole` all or none. Returns the others."""
    own, given = ours.state_dict(), theirs.state_dict()
    unfit = [key for key in own if key not in given or given[key].shape != own[key].shape]
    if whole and unfit:
        return unfit
    ours.load_state_dict(own | {key: given[key] for key in own if key not in unfit})
    # A part's weights are in units of its gain.
    own_gain, given_gain = (
        getattr(getattr(m, "settings", None), "gain", 1) for m in (ours, theirs)
    )
    for parameter in ours.parameters() if whole and own_gain != given_gain else ():
        parameter.mul_(given_gain / own_gain)
    return unfit
