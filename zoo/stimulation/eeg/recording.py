"""Open an EEG file: its channels, their positions, and its events."""

import errno
import logging
import os
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TypeAlias

import mne
import numpy as np

from _somatozoo.errors import InputError, parsing, suggestion

log = logging.getLogger(__name__)

Epochs: TypeAlias = mne.BaseEpochs
Recording: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs

_STANDARD_MONTAGE = "colin27_1005"  # the paper's 5 % system; it comes with MNE
_FEWEST_CHANNELS = 4
_NOT_EEG = re.compile(r"(?:[HVLR][ _-]?)?(EOG|ECG|EKG|EMG)", re.IGNORECASE)


@contextmanager
def quietly() -> Iterator[None]:
    """Keep MNE's running commentary out of the results."""
    with mne.use_log_level("error"), redirect_stdout(sys.stderr):
        yield


def read_recording(path: Path, montage: str | None = None) -> Recording:
    """The EEG and EOG channels of any continuous file that MNE reads, or of a file of epochs.

    `montage` is the name of one of MNE's, or a file of positions.
    """
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    recording = _open(path)
    # EDF and EEGLAB files often call every channel EEG.
    recording.set_channel_types(
        {
            name: found[1].lower().replace("ekg", "ecg")
            for name in channels_of(recording, "eeg")
            if (found := _NOT_EEG.match(bare_name(name)))
        }
    )
    if isinstance(recording, mne.io.BaseRaw):
        _annotate_triggers(recording)
    if (count := len(channels_of(recording, "eeg"))) < _FEWEST_CHANNELS:
        raise InputError(f"there are {count} EEG channels; at least {_FEWEST_CHANNELS} are needed")
    recording.pick(channels_of(recording, "eeg", "eog"))
    with parsing("EEG file"):
        recording.load_data()
    _locate(recording, montage)
    return recording


def channels_of(recording: Recording, *kinds: str) -> list[str]:
    pairs = zip(recording.ch_names, recording.get_channel_types(), strict=True)
    return [name for name, kind in pairs if kind in kinds]


def positions_m(info: mne.Info) -> np.ndarray:
    """[channel, (right, front, up)], and NaN where a channel has no position."""
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    return np.where(positions.any(1, keepdims=True), positions, np.nan)


def has_positions(info: mne.Info) -> bool:
    return bool(np.isfinite(positions_m(info)[mne.pick_types(info, eeg=True, exclude=())]).all())


def event_counts(recording: Recording) -> Counter[str]:
    if isinstance(recording, mne.BaseEpochs):
        codes = Counter(recording.events[:, 2].tolist())
        return +Counter({name: codes[code] for name, code in recording.event_id.items()})
    names = map(str, recording.annotations.description)
    marks = ("bad", "edge", "boundary", "new segment")
    return Counter(name for name in names if not name.lower().startswith(marks))


def choose_events(recording: Recording, wanted: tuple[str, ...] | None) -> list[str]:
    """The events asked for, or else the two most frequent."""
    counts = event_counts(recording)
    if not counts:
        raise InputError("the recording has no events, neither annotations nor triggers")
    for name in wanted or ():
        if name not in counts:
            listed = ", ".join(f"'{each}' ({count})" for each, count in counts.most_common(30))
            raise InputError(f"there is no event '{name}'. The recording has {listed}")
    if wanted and len(set(wanted)) < len(wanted):
        raise InputError(f"'{wanted[0]}' cannot be compared with itself")
    return list(wanted or (name for name, _ in counts.most_common(2)))


def _open(path: Path) -> Recording:
    try:
        return mne.io.read_raw(path)
    except PermissionError:
        raise
    except Exception as error:  # MNE's readers raise anything at a file that is not theirs
        cause = " ".join(str(error).split())[:300] or type(error).__name__
    try:
        is_eeglab = path.suffix.lower() == ".set"
        return mne.read_epochs_eeglab(path) if is_eeglab else mne.read_epochs(path)
    except Exception:
        raise InputError(f"MNE cannot read this as EEG ({cause})") from None


def _annotate_triggers(raw: mne.io.BaseRaw) -> None:
    """A trigger channel's codes become events named by their numbers."""
    if not (triggers := channels_of(raw, "stim")):
        return
    # The channel that sums a system's trigger lines, where it has one.
    summed = [name for name in ("STI101", "STI 014", "Status") if name in triggers][:1]
    # BioSemi keeps its amplifier's state above the 16 trigger bits.
    mask = 0xFFFF if summed == ["Status"] else None
    with parsing("trigger channel"):
        # By default MNE would lose a code that directly follows a higher one.
        events = mne.find_events(
            raw, summed or triggers, consecutive=True, shortest_event=1, mask=mask
        )
    known = raw.annotations
    for sample, _, code in events:
        onset_s = sample / raw.info["sfreq"]
        if str(code) not in known.description[np.abs(known.onset - onset_s) < 1e-3]:
            known.append(onset_s, 0, str(code))


def bare_name(name: str) -> str:
    """'EEG Fp1-REF' and 'Fp1.' are Fp1."""
    return re.sub(r"(?i)^EEG[ _-]*(?=[a-z])|[-_](REF|LE|AVG|[AM][12])$|\.+$", "", name.strip())


def _locate(recording: Recording, montage: str | None) -> None:
    """Positions come from `montage`, else from the file, else from the channels' names."""
    eeg = channels_of(recording, "eeg")

    def located() -> list[str]:
        known = np.isfinite(positions_m(recording.info)).all(1)
        return [name for name in eeg if known[recording.ch_names.index(name)]]

    if montage or not located():
        layout = _montage(montage or _STANDARD_MONTAGE)
        own = {bare_name(name).lower(): name for name in eeg}
        layout.rename_channels(lambda name: own.get(bare_name(name).lower(), name))
        recording.set_montage(layout, on_missing="ignore")
    missing = [name for name in eeg if name not in located()]
    if 2 * len(missing) > len(eeg) or len(eeg) - len(missing) < _FEWEST_CHANNELS:
        if montage:
            raise InputError(f"the montage '{montage}' lacks the channels {', '.join(missing)}")
        log.warning("the channels have no positions, so there are no maps or sources")
    elif missing:
        log.warning("left out for want of a position: %s", ", ".join(missing))
        recording.drop_channels(missing)


def _montage(name: str) -> mne.channels.DigMontage:
    builtin = mne.channels.get_builtin_montages()
    if name in builtin:
        return mne.channels.make_standard_montage(name)
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"there is no montage or file '{name}'. {suggestion(name, builtin)}")
    with parsing(f"montage, {name},"):
        is_fif = path.suffix == ".fif"
        return mne.channels.read_dig_fif(path) if is_fif else mne.channels.read_custom_montage(path)
