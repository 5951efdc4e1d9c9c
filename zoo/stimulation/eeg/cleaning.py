"""From a recording to clean epochs: the paper's filters, channel rejection and ICA."""

import logging
from collections.abc import Sequence
from typing import Annotated, Literal, NamedTuple, Self

import mne
import numpy as np
from pydantic import BeforeValidator, NonNegativeInt, PositiveFloat, PositiveInt, model_validator
from scipy import stats

from _somatozoo.errors import InputError, suggestion
from _somatozoo.settings import Settings
from zoo.stimulation.eeg.recording import Recording, bare_name, channels_of, has_positions

log = logging.getLogger(__name__)

Name = Annotated[str, BeforeValidator(str)]  # an event or a channel may be named by a number

_STOP_BAND_DB = 80  # the paper gives none
_OUTLIER_SD = 5
_FEWEST_FOR_OUTLIERS = 12  # channels
_FOREHEAD = ("fp1", "fp2", "fpz")  # which see blinks
_EYE_CORRELATION = 0.5
_BLINK_KURTOSIS = 2.0  # in excess of a Gaussian's
_FEWEST_EPOCHS = 2


class Cleaning(Settings):
    """The paper's filters are Chebyshev type II, run both ways. Each edge is a stop band's."""

    low_pass_hz: PositiveFloat | None = 45.0
    low_pass_order: PositiveInt = 71
    high_pass_hz: PositiveFloat | None = 0.5
    high_pass_order: PositiveInt = 94
    ica_high_pass_hz: PositiveFloat | None = 1.0  # for the copy that ICA is fitted to
    ica_high_pass_order: PositiveInt = 24
    rate_hz: PositiveFloat = 256.0  # a slower recording keeps its rate
    bad_channels: tuple[Name, ...] = ()  # besides those marked in the file and those found
    # `infomax`, `fastica`, or None for no ICA.
    ica: Literal["infomax", "fastica"] | None = "infomax"
    remove_components: tuple[NonNegativeInt, ...] | None = None  # default: eyes and muscles
    reject_uv: PositiveFloat | None = 200.0  # peak to peak in an epoch, after ICA
    before_s: PositiveFloat = 1.0
    after_s: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _can_be_done(self) -> Self:
        highest_hz = max(self.high_pass_hz or 0, self.ica_high_pass_hz or 0)
        if highest_hz >= min(self.low_pass_hz or np.inf, self.rate_hz / 2):
            raise ValueError("a high-pass edge must lie below low_pass_hz and half of rate_hz")
        if self.remove_components and not self.ica:
            raise ValueError("remove_components needs an ica")
        return self


class Cleaned(NamedTuple):
    epochs: dict[str, mne.BaseEpochs]  # by event; less their prestimulus mean
    bad_channels: list[str]
    ica: mne.preprocessing.ICA | None
    overlapping_fraction: float  # of the epochs, where their onsets are known


def clean(
    recording: Recording, events: Sequence[str], settings: Cleaning, seed: int = 0
) -> Cleaned:
    recording = recording.copy()
    bad = _drop(recording, _unusable(recording, settings.bad_channels))
    if isinstance(recording, mne.BaseEpochs):
        log.warning("the file is cut into epochs, too short for the paper's filters: none is used")
    recording = filtered(recording, None, settings.low_pass_hz, settings.low_pass_order)
    recording = slowed(recording, settings.rate_hz)
    for_ica = filtered(recording, settings.ica_high_pass_hz, None, settings.ica_high_pass_order)
    recording = filtered(recording, settings.high_pass_hz, None, settings.high_pass_order)

    bad += _drop(recording, _outliers(for_ica))
    for_ica.pick(recording.ch_names)
    for each in (recording, for_ica):
        each.set_eeg_reference("average", ch_type="eeg")
    for event in events:  # a fault in the events should show before ICA takes its time
        _epochs(recording, event, settings, None)
    ica = _decompose(for_ica, settings, seed) if settings.ica else None
    if ica:
        ica.apply(recording)
    epochs = {event: _epochs(recording, event, settings, settings.reject_uv) for event in events}
    onsets = np.sort(np.concatenate([each.events[:, 0] for each in epochs.values()]))
    near = np.diff(onsets) < len(epochs[events[0]].times) - 1
    overlapping = np.mean(np.append(near, False) | np.append(False, near))
    return Cleaned(epochs, bad, ica, float(overlapping) * isinstance(recording, mne.io.BaseRaw))


def filtered(
    recording: Recording, above_hz: float | None, below_hz: float | None, order: int
) -> Recording:
    """A copy. A low-pass edge beyond what the sampling rate holds needs no filter."""
    recording, nyquist_hz = recording.copy(), recording.info["sfreq"] / 2
    if (above_hz or 0) >= nyquist_hz:
        raise InputError(f"a high-pass edge of {above_hz:g} Hz leaves nothing of this recording")
    if isinstance(recording, mne.BaseEpochs) or not (above_hz or (below_hz or np.inf) < nyquist_hz):
        return recording
    design = {"ftype": "cheby2", "order": order, "rs": _STOP_BAND_DB, "output": "sos"}
    return recording.filter(above_hz, below_hz, "all", method="iir", iir_params=design)


def slowed(recording: Recording, rate_hz: float) -> Recording:
    """In place. A recording that is no faster keeps its rate."""
    if recording.info["sfreq"] <= rate_hz:
        return recording
    # MNE's own padding is no whole number of the new samples, and so shifts the signal in time.
    return recording.resample(rate_hz, npad=round(recording.info["sfreq"]))


def _unusable(recording: Recording, named: Sequence[str]) -> list[str]:
    for name in named:
        if name not in recording.ch_names:
            raise InputError(
                f"there is no channel '{name}'. {suggestion(name, recording.ch_names)}"
            )
    spans = np.ptp(_by_channel(recording, recording.ch_names), axis=1)
    dead = ~np.isfinite(spans) | (spans == 0)
    marked = {*named, *recording.info["bads"]}
    return [
        name for name, flat in zip(recording.ch_names, dead, strict=True) if flat or name in marked
    ]


def _outliers(recording: Recording) -> list[str]:
    """Channels whose log spread lies 5 standard deviations above the others'.

    It must also be three times the median, since the others may be nearly equal.
    """
    names = channels_of(recording, "eeg")
    if len(names) < _FEWEST_FOR_OUTLIERS:
        return []
    spreads = np.log(_by_channel(recording, names).std(1))
    # The upper quartile is left out of the yardstick, lest bad channels hide each other.
    usual = spreads[spreads <= np.quantile(spreads, 0.75)]
    limit = max(usual.mean() + _OUTLIER_SD * usual.std(), np.median(spreads) + np.log(3))
    return [name for name, spread in zip(names, spreads, strict=True) if spread > limit]


def _by_channel(recording: Recording, names: Sequence[str]) -> np.ndarray:
    return np.moveaxis(recording.get_data(names), -2, 0).reshape(len(names), -1)


def _drop(recording: Recording, names: list[str]) -> list[str]:
    if len(set(channels_of(recording, "eeg")) - set(names)) < 3:
        raise InputError(f"too few channels are left: {', '.join(names)} are bad, flat or NaN")
    recording.drop_channels(names)
    return names


def _decompose(recording: Recording, settings: Cleaning, seed: int) -> mne.preprocessing.ICA:
    eeg = channels_of(recording, "eeg")
    # The average reference, and any channel that was interpolated, each take a dimension.
    rank = mne.compute_rank(recording, tol=1e-6, tol_kind="relative")["eeg"]
    if max(settings.remove_components or [0]) >= rank:
        raise InputError(f"remove_components must be from 0 to {rank - 1}")
    log.info("fitting %d independent components", rank)
    extended = {"extended": True} if settings.ica == "infomax" else None
    ica = mne.preprocessing.ICA(rank, method=settings.ica, fit_params=extended, rng=seed)
    ica.fit(recording, eeg)
    if settings.remove_components is not None:
        ica.exclude = list(settings.remove_components)
        return ica
    found = _eye_components(ica, recording)
    if has_positions(recording.info):
        top_hz = min(settings.low_pass_hz or 45, recording.info["sfreq"] / 2)
        # Muscle is told by a spectrum that does not fall, which a narrow band cannot show.
        if top_hz >= 30:
            found += ica.find_bads_muscle(recording, h_freq=min(0.95 * top_hz, 45))[0]
    ica.exclude = sorted(set(map(int, found)))
    return ica


def _eye_components(ica: mne.preprocessing.ICA, recording: Recording) -> list[int]:
    """Those that follow an eye channel, from 1 to 10 Hz.

    MNE's default, a z-score of 3 among the components, cannot be reached with fewer than 11.
    """
    eog = channels_of(recording, "eog")
    forehead = [name for name in ica.ch_names if bare_name(name).lower() in _FOREHEAD]
    if not eog and not forehead:
        log.warning("there is no EOG, Fp1, Fp2 or Fpz to show blinks, so they are not removed")

    def following(channels: list[str]) -> list[int]:
        rule = {"measure": "correlation", "threshold": _EYE_CORRELATION}
        return ica.find_bads_eog(recording, channels, **rule)[0] if channels else []

    # The forehead sees the brain too. Blinks differ from it by being rare and large.
    sources = ica.get_sources(recording)
    kurtosis = stats.kurtosis(_by_channel(sources, sources.ch_names), axis=1)
    return following(eog) + [n for n in following(forehead) if kurtosis[n] > _BLINK_KURTOSIS]


def _epochs(
    recording: Recording, event: str, settings: Cleaning, reject_uv: float | None
) -> mne.BaseEpochs:
    first_s, last_s = -settings.before_s, settings.after_s
    step_s = 1 / recording.info["sfreq"]
    if min(settings.before_s, settings.after_s) < 4 * step_s:
        raise InputError(f"before_s and after_s must be at least 4 samples, {4 * step_s:.3g} s")
    if isinstance(recording, mne.BaseEpochs):
        if recording.tmin > first_s + 1.5 * step_s or recording.tmax < last_s - 1.5 * step_s:
            raise InputError(
                f"the file's epochs run from {recording.tmin:.3g} to {recording.tmax:.3g} s; "
                "set cleaning.before_s and cleaning.after_s within that"
            )
        epochs = recording[recording.events[:, 2] == recording.event_id[event]]
        epochs.crop(max(first_s, recording.tmin), min(last_s, recording.tmax))
    else:
        onsets, _ = mne.events_from_annotations(recording, {event: 1}, regexp=None)
        onsets = np.unique(onsets, axis=0)
        epochs = mne.Epochs(recording, onsets, {event: 1}, first_s, last_s, None, preload=True)
    if (whole := len(epochs)) and reject_uv:
        epochs.drop_bad({"eeg": reject_uv * 1e-6})
    if len(epochs) < _FEWEST_EPOCHS:
        cause = f"{whole} lie wholly in good parts of the recording"
        if whole >= _FEWEST_EPOCHS:
            cause = f"{whole - len(epochs)} of {whole} exceed cleaning.reject_uv, {reject_uv:g} µV"
        raise InputError(f"'{event}' has too few epochs: {cause}")
    return epochs.pick("eeg").apply_baseline((None, 0))
