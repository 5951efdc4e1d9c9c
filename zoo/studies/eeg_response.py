"""Oddo et al. 2016, Figs 4 and 5, on a user's EEG: responses, their sources, and the network."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PositiveFloat

from _somatozoo.errors import InputError, concerning
from _somatozoo.settings import Settings
from zoo.evaluation.report import Section
from zoo.stimulation.eeg import figures
from zoo.stimulation.eeg.cleaning import Cleaned, Cleaning, Name, clean
from zoo.stimulation.eeg.connectivity import clustering, lagged_coherence
from zoo.stimulation.eeg.recording import (
    Epochs,
    choose_events,
    event_counts,
    has_positions,
    positions_m,
    quietly,
    read_recording,
)
from zoo.stimulation.eeg.responses import compare, normalised
from zoo.stimulation.eeg.sources import (
    Head,
    Inverse,
    peak_time_s,
    read_head,
    region_points,
    spherical_head,
)
from zoo.studies._study import Study, write_table

FAMILY = None

_ALPHA = 0.05
_CLUSTERS_LISTED = 3  # at least; every significant one is
_MIDLINE_MM = 5.0  # a node this near to it is in neither hemisphere

Events = Annotated[
    tuple[Name, ...],
    BeforeValidator(lambda given: given if isinstance(given, list | tuple) else [given]),
    Field(min_length=1, max_length=2),
]
Regions = Annotated[dict[Name, tuple[float, float, float]], Field(min_length=3)]


class Options(Settings):
    events: Events | None = None  # default: the two most frequent
    montage: str | None = None  # the channels' positions, if the file and their names give none
    cleaning: Cleaning = Cleaning()
    permutations: Annotated[int, Field(ge=20)] = 1000
    peak_window_s: tuple[float, float] | None = None  # default: all of the time after the event
    forward: Path | None = None  # default: a spherical head
    regions_mm: Regions | None = None  # centres by name; default: the network is of channels
    region_radius_mm: PositiveFloat = 19.0


def run(study: Study, options: Options) -> list[Section]:
    path, seed = study.file_and_seed()
    if path is None:
        raise InputError("the paper's EEG is not public; give a recording with --data.path FILE")
    with quietly(), concerning(path):
        recording = read_recording(path, options.montage)
        events = choose_events(recording, options.events)
        cleaned = clean(recording, events, options.cleaning, seed)
        epochs = cleaned.epochs
        head = _head(epochs[events[0]], options)
        inverse = head and Inverse(head, list(epochs.values()))
        sections = [cleaning(cleaned, event_counts(recording), path), responses(epochs)]
        if len(events) == 2:
            sections.append(difference(epochs, cleaned.overlapping_fraction, options, seed))
        if head and inverse:
            sections.append(sources(epochs, head, inverse, options))
        network, pairs = connectivity(epochs, inverse, options)
        write_table(study.out / "evoked.csv", evoked_rows(epochs))
        write_table(study.out / "coherence.csv", pairs)
    return [*sections, network]


def _head(epochs: Epochs, options: Options) -> Head | None:
    if options.forward:
        head = read_head(options.forward.expanduser(), epochs.ch_names)
    elif has_positions(epochs.info):
        head = spherical_head(epochs.info)
    elif options.regions_mm:
        raise InputError("source regions need the channels' positions: --study.montage")
    else:
        return None
    region_points(head, options.regions_mm or {}, options.region_radius_mm)
    return head


def cleaning(cleaned: Cleaned, counts: Mapping[str, int], path: Path) -> Section:
    some, ica = next(iter(cleaned.epochs.values())), cleaned.ica
    text = (
        f"{path.name}: {len(some.ch_names)} EEG channels at {some.info['sfreq']:g} Hz, against "
        f"their average. Channels left out: {', '.join(cleaned.bad_channels) or 'none'}. "
    )
    figure = None
    if ica is None:
        text += "No ICA."
    else:
        removed = ", ".join(map(str, ica.exclude)) or "none"
        text += f"Of {ica.n_components_} independent components, removed: {removed}."
        figure = figures.components(ica) if has_positions(some.info) else None
    table = [
        {"event": event, "events": counts[event], "epochs_kept": len(epochs)}
        for event, epochs in cleaned.epochs.items()
    ]
    return Section("Cleaning", text, figure, table)


def responses(epochs: Mapping[str, Epochs]) -> Section:
    means = {event: normalised(own).mean(0) for event, own in epochs.items()}
    table = []
    for event, own in epochs.items():
        after = np.abs(means[event]) * (own.times > 0)
        channel, sample = np.unravel_index(after.argmax(), after.shape)
        table.append(
            {
                "event": event,
                "peak_channel": own.ch_names[channel],
                "peak_time_s": float(own.times[sample]),
                "peak_sd": float(means[event][channel, sample]),
            }
        )
    text = (
        "Each channel's mean over epochs, in standard deviations of the time before the event. "
        "evoked.csv has these, and the plain means in µV."
    )
    return Section("Responses", text, figures.responses(own.info, own.times, means, table), table)


def evoked_rows(epochs: Mapping[str, Epochs]) -> list[dict[str, Any]]:
    rows = []
    for event, own in epochs.items():
        means = np.stack([1e6 * own.average().data, normalised(own).mean(0)], -1).tolist()
        rows += [
            {"event": event, "channel": channel, "time_s": time_s, "mean_uv": uv, "mean_sd": sd}
            for channel, course in zip(own.ch_names, means, strict=True)
            for time_s, (uv, sd) in zip(own.times.tolist(), course, strict=True)
        ]
    return rows


def difference(
    epochs: Mapping[str, Epochs], overlapping: float, options: Options, seed: int
) -> Section:
    (name, first), (other, second) = epochs.items()
    result = compare(first, second, options.permutations, seed)
    significant = [cluster for cluster in result.clusters if cluster.p_value <= _ALPHA]
    table = [
        {
            "start_s": cluster.start_s,
            "end_s": cluster.end_s,
            "channels": len(cluster.channels),
            "t_sum": cluster.t_sum,
            "p_value": cluster.p_value,
        }
        for cluster in result.clusters[: max(len(significant), _CLUSTERS_LISTED)]
    ]
    text = (
        f"'{name}' less '{other}', by {options.permutations} permutations. Clusters with "
        f"p ≤ {_ALPHA}: {len(significant)}, outlined in the figure. The paper found none between "
        "electrical and mechanical stimulation, in its own four subjects."
    )
    if overlapping:
        text += (
            f" {overlapping:.0%} of the epochs overlap another. The test takes them for "
            "independent, so trust its p-values less."
        )
    figure = figures.t_map(first.ch_names, result, significant)
    return Section("Difference", text, figure, table)


def sources(
    epochs: Mapping[str, Epochs], head: Head, inverse: Inverse, options: Options
) -> Section:
    table, found = [], {}
    for event, own in epochs.items():
        evoked = own.average()
        time_s = peak_time_s(evoked, options.peak_window_s or (0, own.tmax))
        dipole, strengths = inverse.dipole(evoked, time_s), inverse.eloreta(evoked, time_s)
        found[f"{event}, {time_s:.3f} s"] = strengths, dipole.position_mm
        for method, position_mm, explained in (
            ("dipole", dipole.position_mm, dipole.explained_fraction),
            ("eLORETA peak", head.points_mm[strengths.argmax()], None),
        ):
            place = dict(zip(("x_mm", "y_mm", "z_mm"), position_mm.round(1).tolist(), strict=True))
            row = {"event": event, "time_s": time_s, "method": method, **place}
            table.append(row | {"explained_fraction": explained})
    model = f"the model {options.forward.name}" if options.forward else "a spherical head"
    text = (
        f"At the peak of the global field power, in {model}. x points to the right ear, y to the "
        "nose and z up. The figure shows eLORETA's greatest value along each line of sight, and "
        "the dipole as a cross."
    )
    return Section("Sources", text, figures.sources(head.points_mm, found), table)


def connectivity(
    epochs: Mapping[str, Epochs], inverse: Inverse | None, options: Options
) -> tuple[Section, list[dict[str, Any]]]:
    """The section, and a row for each pair of nodes."""
    some = next(iter(epochs.values()))
    if inverse and options.regions_mm:
        names, x_mm = list(options.regions_mm), np.array([*options.regions_mm.values()])[:, 0]
        volts = np.concatenate([own.get_data() for own in epochs.values()])
        mixing = inverse.region_filters(options.regions_mm, options.region_radius_mm, volts)
    else:
        names, x_mm = some.ch_names, 1000 * positions_m(some.info)[:, 0]
        mixing = np.eye(len(names))
    sides = {
        "all": np.ones(len(names), bool),
        "left": x_mm < -_MIDLINE_MM,
        "right": x_mm > _MIDLINE_MM,
    }
    # Windows of one length, since the estimate's bias depends on it.
    onset = int(np.searchsorted(some.times, 0))
    samples = min(onset, len(some.times) - onset)
    windows = {"before": slice(onset - samples, onset), "after": slice(onset, onset + samples)}

    table, pairs, shown = [], [], {}
    for event, own in epochs.items():
        courses = mixing @ own.get_data()
        before, after = (
            lagged_coherence(courses[..., w], own.info["sfreq"]) for w in windows.values()
        )
        shown[event] = after
        for side, nodes in sides.items():
            if nodes.sum() >= 3:
                rows = clustering_rows(before, after, nodes)
                table += [{"event": event, "nodes": side} | row for row in rows]
        pairs += [
            {"event": event, "band": band, "first": names[one], "second": names[other]}
            | {"before": float(before[band][one, other]), "after": float(after[band][one, other])}
            for band in after
            for one, other in zip(*np.triu_indices(len(names), 1), strict=True)
        ]
    window_s = samples / some.info["sfreq"]
    if not table:
        return Section("Network", f"{window_s:.3g} s is too short for any band."), pairs
    text = (
        f"Lagged coherence between {len(names)} {'regions' if options.regions_mm else 'channels'}, "
        f"in the {window_s:.3g} s before and after the event, and the mean weighted clustering "
        "coefficient. `relative` is the one after the event over its mean in all bands. The figure "
        "shows the coherence after the event; coherence.csv has every pair."
    )
    return Section("Network", text, figures.coherence(names, shown), table), pairs


def clustering_rows(
    before: Mapping[str, np.ndarray], after: Mapping[str, np.ndarray], nodes: np.ndarray
) -> list[dict[str, Any]]:
    earlier, later = (
        {band: float(clustering(weights[nodes][:, nodes]).mean()) for band, weights in each.items()}
        for each in (before, after)
    )
    return [
        {
            "band": band,
            "clustering_before": earlier[band],
            "clustering_after": later[band],
            "relative": later[band] * len(later) / sum(later.values()) if later[band] else 0.0,
            "change_pct": 100 * (later[band] / earlier[band] - 1) if earlier[band] else None,
        }
        for band in later
    ]
