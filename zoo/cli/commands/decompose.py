"""somatozoo decompose"""

import dataclasses
from argparse import Namespace
from pathlib import Path

import numpy as np

from _somatozoo.errors import InputError, concerning
from _somatozoo.files import write_text
from datamodules.channels import order_for_model
from datamodules.motor_units import Decomposition, Filters, ForceDataModule
from datamodules.motor_units.decomposition import DecompositionSettings, decompose_emg
from datamodules.motor_units.readers import read_named_emg
from zoo.config import with_overrides
from zoo.evaluation.report import table_as_text


def run(arguments: Namespace) -> None:
    given = with_overrides({"decomposition": {}}, arguments.overrides)["decomposition"]
    settings = DecompositionSettings.parse(given, "decomposition")
    if given and arguments.filters:
        raise InputError("--filters applies a finished decomposition, so it takes no settings")
    source = ForceDataModule.locate(arguments.file)
    if source is None:
        raise InputError(f"{arguments.file} holds spikes already; name a file of EMG")
    _check_outputs([arguments.out, arguments.save_filters], [source, arguments.filters])
    filters = Filters.load(arguments.filters) if arguments.filters else None

    emg, names = read_named_emg(source, arguments.rate_hz)
    with concerning(arguments.file):
        if filters:
            # Older files of filters hold no names, though their EMG may have had some.
            known = {"channel_names": filters.channel_names} if filters.channel_names else {}
            order = order_for_model(names, known | {"name": arguments.filters.resolve()})
            found = filters.apply(emg.samples[:, order or slice(None)], emg.rate_hz)
        else:
            found = decompose_emg(emg, settings)
            named = dataclasses.replace(found.filters, channel_names=tuple(names or ()))
            found = found._replace(filters=named)
        if not any(map(len, found.trains_s)):
            raise InputError(
                "none of the filters' motor units fires"
                if filters
                else "no motor units were found. Is this high-density EMG of a contraction, at "
                "the right rate? --decomposition.min_silhouette admits less certain units"
            )
    if arguments.save_filters:
        found.filters.save(arguments.save_filters)
    times_s, units = found.spikes()
    rows = (f"{u},{t!r}\n" for u, t in zip(units.tolist(), times_s.tolist(), strict=True))
    write_text(arguments.out, "unit,time_s\n" + "".join(rows))
    print(_summary(found))


def _check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    taken = [path.resolve() for path in inputs if path]
    taken += [taken[0].with_suffix(suffix) for suffix in (".hea", ".dat")]  # a record is two files
    for path in filter(None, outputs):
        if path.is_dir():
            raise InputError(f"{path}: this is a folder; give the name of a file to write")
        if path.resolve() in taken:
            raise InputError(f"{path}: this command also reads or writes this file; name another")
        taken.append(path.resolve())


def _summary(found: Decomposition) -> str:
    several_grids = len({unit.grid for unit in found.filters.units}) > 1
    return table_as_text(
        [
            {
                "unit": number,
                "spikes": len(train_s),
                "rate_hz": float(1 / np.median(np.diff(train_s))) if len(train_s) > 1 else None,
                "fitted_silhouette": float(unit.silhouette),
            }
            | ({"grid": unit.grid} if several_grids else {})
            for number, (train_s, unit) in enumerate(
                zip(found.trains_s, found.filters.units, strict=True)
            )
        ]
    )
