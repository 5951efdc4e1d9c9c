"""somatozoo decompose"""

from argparse import Namespace
from pathlib import Path

import numpy as np

from _somatozoo.errors import InputError, concerning
from _somatozoo.files import write_text
from datamodules.channels import order_for_model
from datamodules.motor_units import Decomposition, Filters
from datamodules.motor_units.choosing import chosen_channels
from datamodules.motor_units.decomposition import DecompositionSettings, decompose_emg
from datamodules.motor_units.quality import UnitQuality
from datamodules.motor_units.readers import read_named_emg
from datamodules.motor_units.recording import EMG
from datamodules.recordings import SOURCES, locate
from zoo.config import section
from zoo.evaluation.report import table_as_text

_CHOICES = {"channels", "exclude"}


def run(arguments: Namespace) -> None:
    given = section("decomposition", arguments.overrides)
    given |= {key: choice for key in _CHOICES if (choice := getattr(arguments, key)) is not None}
    settings = DecompositionSettings.parse(given, "decomposition")
    if given.keys() - _CHOICES and arguments.filters:
        raise InputError("--filters applies a finished decomposition, so it takes no settings")
    source = locate(arguments.file, SOURCES["force"].simulator)
    if source is None:
        raise InputError(f"{arguments.file} holds spikes already; name a file of EMG")
    filters = Filters.load(arguments.filters) if arguments.filters else None

    emg, names = read_named_emg(source, arguments.rate_hz)
    with concerning(arguments.file):
        if filters:
            emg = emg._replace(
                samples=emg.samples[:, _columns(emg, names, settings, filters, arguments.filters)]
            )
            found = filters.apply(emg.samples, emg.rate_hz)
        else:
            found = decompose_emg(emg, settings, names)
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
    quality = found.quality(emg.samples, emg.rate_hz)
    if arguments.plot:
        from zoo.reports.recordings import action_potentials, write_figure  # slow to import

        write_figure(
            arguments.plot, action_potentials(quality, found.trains_s, found.filters.rate_hz)
        )
    print(_summary(found, quality))


def _columns(
    emg: EMG, names: list[str] | None, settings: DecompositionSettings, filters: Filters, file: Path
) -> list[int]:
    """Return the EMG's columns that the filters take, in their order."""
    chosen = chosen_channels(settings.channels, settings.exclude, emg.samples.shape[1], names)
    if filters.channels == emg.samples.shape[1]:  # they know which of these to leave out
        chosen = np.arange(filters.channels)
    # Older files of filters hold no names, though their EMG may have had some.
    known = {"channel_names": filters.channel_names} if filters.channel_names else {}
    order = order_for_model(names and [names[k] for k in chosen], known | {"name": file.resolve()})
    return chosen[order or slice(None)].tolist()


def _summary(found: Decomposition, quality: list[UnitQuality]) -> str:
    several_grids = len({unit.grid for unit in found.filters.units}) > 1
    return table_as_text(
        [
            {
                "unit": number,
                "spikes": len(train_s),
                "rate_hz": float(1 / np.median(np.diff(train_s))) if len(train_s) > 1 else None,
                "fitted_silhouette": float(unit.silhouette),
                "silhouette": quality[number].silhouette,
                "pulse_to_noise_db": quality[number].pulse_to_noise_db,
                "peak_to_peak": float(quality[number].spans.max()),
            }
            | ({"grid": unit.grid} if several_grids else {})
            for number, (train_s, unit) in enumerate(
                zip(found.trains_s, found.filters.units, strict=True)
            )
        ]
    )
