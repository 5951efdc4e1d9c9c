"""OT Bioelettronica's .otb+ and .otb4: a tar of samples and the XML that describes them.

The fields follow public readers' code, and were not checked on a real file. Those readers
disagree on the converters' ranges, so the scale may be off by a common factor.
"""

import re
import tarfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from _somatozoo import limits
from _somatozoo.errors import InputError
from datamodules.formats.blocks import Block, Capture, Channel

# By how the device's name begins: the converter's range in V, and the electrodes' gain.
_DEVICES = {"QUATTRO+": (3.3, 202), "DUE+": (3.3, 202), "QUATTRO": (5, 150), "DUE": (5, 200)}
_NOT_ELECTRODES = re.compile(
    r"direct connection|control|quaternion|aux|ramp|buffer|load|force|imu", re.IGNORECASE
)


def read(path: Path) -> Capture:
    with tarfile.open(path) as archive:
        members = [each for each in archive if each.name.endswith((".xml", ".sig"))]
        limits.check_size(sum(each.size for each in members), limits.ARRAYS)
        files = {
            Path(each.name).name: file.read()
            for each in members
            if each.isfile() and (file := archive.extractfile(each))
        }
    if "Tracks_000.xml" in files:
        return Capture("OTB4", _tracks(files))
    stems = [name[:-4] for name in files if name.endswith(".sig") and f"{name[:-4]}.xml" in files]
    if len(stems) != 1:
        raise InputError(
            f"this archive holds {len(stems)} recordings of OT Bioelettronica; one is needed"
        )
    return Capture("OTB+", [_device(files[f"{stems[0]}.xml"], files[f"{stems[0]}.sig"])])


def _counts(content: bytes, sample_bytes: int, width: int) -> np.ndarray:
    if len(content) % (sample_bytes * width):
        raise InputError(f"the samples do not fill rows of {width} channels: is the file cut off?")
    return np.frombuffer(content, f"<i{sample_bytes}").reshape(-1, width)


def _device(description: bytes, samples: bytes) -> Block:
    device = ElementTree.fromstring(description)
    bits, width = int(device.attrib["ad_bits"]), int(device.attrib["DeviceTotalChannels"])
    name = device.attrib["Name"].split(";")[0].upper()
    range_v, gain = next(
        (own for start, own in _DEVICES.items() if name.startswith(start)),
        (4.8, 256 if bits == 16 else 1),
    )
    channels = [Channel(f"input {column}", kind="other") for column in range(width)]
    scales = np.ones(width, np.float32)
    for number, adapter in enumerate(device.iter("Adapter"), 1):
        for each in adapter.iter("Channel"):
            column = int(adapter.attrib["ChannelStartIndex"]) + int(each.attrib["Index"])
            label = f"{each.get('ID', 'input')} {column}"
            if adapter.get("ID") == "Direct connection":
                channels[column] = Channel(label, "V", "other")
                scales[column] = range_v / 2**bits / float(adapter.get("Gain", 1))
            elif _NOT_ELECTRODES.search(f"{adapter.get('ID')} {label}"):
                channels[column] = Channel(label, kind="other")
            else:
                channels[column] = Channel(label, "µV", "emg", f"adapter {number}")
                scales[column] = 1e6 * range_v / 2**bits / gain
    values = _counts(samples, 2 if bits == 16 else 4, width).astype(np.float32) * scales
    return Block(values, float(device.attrib["SampleFrequency"]), channels)


def _tracks(files: dict[str, bytes]) -> list[Block]:
    streams: dict[str, list[dict[str, str]]] = {}
    for element in ElementTree.fromstring(files["Tracks_000.xml"]).iter("TrackInfo"):
        fields = {each.tag: (each.text or "").strip() for each in element}
        streams.setdefault(fields["SignalStreamPath"], []).append(fields)
    blocks = []
    for stream, tracks in streams.items():
        first, sizes = tracks[0], [int(track["NumberOfChannels"]) for track in tracks]
        sample_bytes = int(first.get("SampleSize") or (4 if "Novecento" in first["Device"] else 2))
        width = int(first.get("TotalChannelsInFile") or sum(sizes))
        counts, parts, channels = _counts(files[stream], sample_bytes, width), [], []
        starts = [int(track["AcquisitionChannel"]) for track in tracks]
        # Where a device writes several streams, its channels count on from one to the next.
        before = min(starts) if max(np.add(starts, sizes)) > width else 0
        for track, start, size in zip(tracks, starts, sizes, strict=True):
            title = track.get("SubTitle") or track.get("Title") or "input"
            volts = float(track["ADC_Range"]) / 2 ** int(track["ADC_Nbits"]) / float(track["Gain"])
            if track.get("IsControl") == "true":
                scale, unit, kind = 1.0, "", "other"
            elif _NOT_ELECTRODES.search(f"{track.get('Title')} {title}"):
                scale, unit, kind = volts, "V", "other"
            else:
                scale, unit, kind = 1e6 * volts, "µV", "emg"
            parts.append(counts[:, start - before :][:, :size].astype(np.float32) * scale)
            grid = f"{title} from {start}"
            channels += [Channel(f"{title} {start + k}", unit, kind, grid) for k in range(size)]
        values = np.concatenate(parts, 1).reshape(len(counts), len(channels))
        blocks.append(Block(values, float(first["SamplingFrequency"]), channels))
    return blocks
