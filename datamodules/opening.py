"""A datamodule for a file, for arrays, or for a PyTorch data set."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from _somatozoo.channels import column_names
from _somatozoo.errors import InputError, suggestion
from datamodules.base import TrialDataModule
from datamodules.emg_contractions import EmgDataModule
from datamodules.labelled import GeneralDataModule, TextureDataModule
from datamodules.motor_units import own
from datamodules.motor_units.raw import has_several_trials
from datamodules.presses import CuneateDataModule, SkinDataModule
from datamodules.recordings import HYSER, locate
from datamodules.signals import SignalDataModule
from datamodules.trial_arrays import GENERAL, PRESSES
from datamodules.unit_contractions import ForceDataModule

FAMILIES: dict[str, type[TrialDataModule]] = {
    "skin": SkinDataModule,
    "force": ForceDataModule,
    "emg": EmgDataModule,
    "texture": TextureDataModule,
    "cuneate": CuneateDataModule,
    "classifier": GeneralDataModule,
    "regressor": GeneralDataModule,
}
_US_PER_S = 1e6


def recognise(name: str) -> type[TrialDataModule]:
    """Return the datamodule for a DATA argument, by its content."""
    for family in FAMILIES.values():
        if name == family.simulator or (name == HYSER and family is ForceDataModule):
            return family
    path = locate(name, SkinDataModule.simulator, announce=False)
    order = ForceDataModule, GeneralDataModule, TextureDataModule, CuneateDataModule
    # Skin comes last, because any table of numbers can be a skin recording.
    return next((family for family in order if path and family.recognises(path)), SkinDataModule)


def load(path: str | Path, *, family: str | None = None, **settings: Any) -> TrialDataModule:
    """Return the datamodule of a file, a folder, a downloadable set or a simulator.

    Args:
        family: whose data this is, such as "skin" or "classifier". The default goes by its content.
        settings: the keys of a config's `data` section, such as `batch_size`.
    """
    if family is not None and family not in FAMILIES:
        raise InputError(f"there is no family '{family}'. {suggestion(family, FAMILIES)}")
    kind = FAMILIES[family] if family else recognise(str(path))
    kind = GeneralDataModule if kind is TextureDataModule and not family else kind
    return kind(path, **_with_groups(kind, settings))


def from_arrays(**arrays_and_settings: Any) -> TrialDataModule:
    """Return the datamodule of NumPy arrays or tensors, named as in a user's .npz file.

    For example, `signals` [trial, time, channel] and `rate_hz`, with `labels` [trial],
    `positions_mm` [trial, 2], or `targets` [trial, k] or [trial, time, k]. Any other keyword is a
    key of a config's `data` section, such as `batch_size`.
    """
    for name in ("signals", "emg"):  # a DataFrame, or a list of them
        values = arrays_and_settings.get(name)
        tables: list[Any] = values if isinstance(values, list) else [values]
        if tables and (columns := column_names(tables[0])):
            tables = [np.column_stack([each[column] for column in columns]) for each in tables]
            arrays_and_settings[name] = tables if isinstance(values, list) else tables[0]
            arrays_and_settings.setdefault("channel_names", columns)
    given = {
        name: _as_numpy(each) for name, each in arrays_and_settings.items() if each is not None
    }
    kind: type[TrialDataModule]
    names: tuple[str, ...]
    if given.keys() & {"spike_times_s", "emg"}:
        kind, names = EmgDataModule if has_several_trials(given) else ForceDataModule, own.NAMES
    elif given.keys() & {"positions_mm", "sensor_positions_mm"}:
        kind, names = (
            SkinDataModule if "positions_mm" in given else CuneateDataModule,
            PRESSES.names,
        )
    else:
        kind, names = GeneralDataModule, GENERAL.names
    keys = {*kind.settings_type.model_fields, "seed"} - {"path"}
    for name in given.keys() - keys - set(names):
        raise InputError(
            f"this data has no array or setting '{name}'. {suggestion(name, [*names, *keys])}"
        )
    arrays = {name: given.pop(name) for name in names if name in given}
    return kind(arrays, **_with_groups(kind, given))


def as_presses(data: TrialDataModule) -> TrialDataModule:
    """Return arrays with two `targets` a trial as presses there, and other data as it is."""
    if not isinstance(data, GeneralDataModule) or not data.arrays:
        return data
    arrays, targets = dict(data.arrays), data.trials.targets
    if not isinstance(targets, np.ndarray) or targets.shape[1:] != (2,):
        return data
    settings = data.settings.model_dump(exclude_unset=True, exclude={"path"})
    return SkinDataModule(arrays | {"positions_mm": targets}, seed=data.seed, **settings)


def for_family(data: TrialDataModule, family: str) -> TrialDataModule:
    """Return a user's datamodule as the kind that a family learns from, where it can be both."""
    if family == "emg" and isinstance(data, ForceDataModule):
        settings = data.settings.model_dump(exclude_unset=True, exclude={"path"})
        return EmgDataModule(data.arrays or data.settings.path, seed=data.seed, **settings)
    return as_presses(data) if family in ("skin", "cuneate") else data


def _with_groups(kind: type[TrialDataModule], settings: dict[str, Any]) -> dict[str, Any]:
    return {"use_groups": True, **settings} if issubclass(kind, SignalDataModule) else settings


def _as_numpy(values: Any) -> Any:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    is_sequence = isinstance(values, list | tuple) and len(values) and hasattr(values[0], "ndim")
    return [_as_numpy(each) for each in values] if is_sequence else values


def from_dataset(
    dataset: Iterable[Any], rate_hz: float | None = None, **more: Any
) -> TrialDataModule:
    """Return the datamodule of a PyTorch data set of (input, label) pairs, read into memory.

    An input is [time, channel], a snapshot [channel], or one of Tonic's event arrays. Further
    axes are flattened into channels. Labels are names or numbers for a classifier, and numbers,
    [k] or [time, k] for a regressor. `more` are further keywords of `from_arrays`.
    """
    if isinstance(dataset, DataLoader):
        raise InputError("this is a DataLoader; pass its `.dataset`, and `batch_size=`")
    sized: Any = dataset
    indexed = hasattr(dataset, "__len__") and not isinstance(dataset, IterableDataset)
    pairs = [sized[k] for k in range(len(sized))] if indexed else list(dataset)
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError("a data set must give (input, label) pairs, and at least one")
    inputs, labels = (
        [np.asarray(_as_numpy(each)) for each in column] for column in zip(*pairs, strict=True)
    )
    if inputs[0].dtype.names:
        while not hasattr(sized, "sensor_size") and hasattr(
            sized, "dataset"
        ):  # a Subset or a cache
            sized = sized.dataset
        arrays = _tonic_events(inputs, getattr(sized, "sensor_size", None))
    elif inputs[0].ndim == 1:
        arrays = {"signals": inputs}
    else:
        arrays = {"signals": [each.reshape(len(each), -1) for each in inputs]}
    if labels[0].dtype.kind in "biuf":
        ragged = labels[0].ndim == 1 and len({each.shape for each in labels}) > 1
        arrays["targets"] = [each[:, None] for each in labels] if ragged else labels
    if labels[0].size == 1 and (
        labels[0].dtype.kind != "f" or all(each % 1 == 0 for each in labels)
    ):
        arrays["labels"] = [each.item() for each in labels]
    return from_arrays(**arrays | {"rate_hz": rate_hz} | more)


def _tonic_events(trials: list[np.ndarray], sensor_size: Any) -> dict[str, Any]:
    """The fields are t in µs, and any of x, y and p. Channels count along x, then y, then p."""
    events, fields = np.concatenate(trials), trials[0].dtype.names or ()
    if "t" not in fields or not {*fields} & {*"xyp"}:
        raise InputError(
            f"an event array needs the fields t and x, y or p, not {', '.join(fields)}"
        )
    stated = dict(zip("xyp", sensor_size or (), strict=False))
    places = {axis: events[axis].astype(int) for axis in "pyx" if axis in fields}
    places |= {"p": places["p"].clip(min=0)} if "p" in places else {}  # polarity may be ±1
    sizes = [
        max(stated.get(axis, 0), numbers.max(initial=0) + 1) for axis, numbers in places.items()
    ]
    return {
        "event_times_s": events["t"] / _US_PER_S,
        "event_channels": np.ravel_multi_index(tuple(places.values()), sizes),
        "event_trials": np.repeat(np.arange(len(trials)), [len(each) for each in trials]),
        "channel_names": [str(channel) for channel in range(math.prod(sizes))],
    }
