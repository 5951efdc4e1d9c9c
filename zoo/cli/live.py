"""somatozoo predict MODEL -"""

import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any, cast

from _somatozoo.errors import InputError, concerning
from datamodules.live import read_samples
from zoo.models import CuneateNucleus, SkinLocaliser, TextureAfferent
from zoo.readouts import Contact


def live_rows(model: Any, arguments: Namespace) -> Iterator[list[Any]]:
    """The results that each line of standard input brings. The first item, [], needs no line."""
    for option in ("trial", "spikes", "animate"):
        if getattr(arguments, option) is not None:
            raise InputError(f"--{option} is for files, not for standard input")
    skin = isinstance(model, SkinLocaliser)
    options = {"seed": arguments.seed, "noise": arguments.noise}
    options |= {"multitouch": arguments.multitouch} if skin else {}
    noiseless = isinstance(model, TextureAfferent | CuneateNucleus)
    ended_only = model.row_type is Contact and not arguments.ongoing
    stream: Any = None
    if arguments.rate_hz is not None:
        stream = model.stream(arguments.rate_hz, **({} if noiseless else options))
    elif not (skin and model.trained_on_snapshots):
        raise InputError("standard input states no sampling rate; give it with --rate-hz")
    yield []

    count = 0
    with concerning("standard input"):
        for line, sample in read_samples(cast(Any, sys.stdin.buffer), model.channels):
            with concerning(f"line {line}"):
                if stream is None:  # each line is a snapshot, and so a trial
                    rate_hz = 1000 / model.settings.snapshot_ms
                    recording = {"trials": {count: sample[None]}, "rate_hz": rate_hz}
                    rows = next(model.run_trials(recording, [count], **options)).rows
                else:
                    rows = stream.push(sample[None])
            if stream and ended_only:
                touching = stream.touching
                rows = [contact for contact in rows if contact not in touching]
            count += 1
            yield rows if isinstance(rows, list) else [rows]
        if not count:
            raise InputError("it ended without a sample")
    if stream and ended_only:
        yield stream.touching
