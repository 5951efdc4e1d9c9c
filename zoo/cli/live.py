"""somatozoo predict MODEL -"""

import sys
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from _somatozoo.errors import InputError, concerning
from datamodules.live import read_samples
from zoo.models import CuneateNucleus, SkinLocaliser, TextureAfferent, TextureClassifier
from zoo.models.strength import check_strength
from zoo.readouts import Contact

_LATEST_SAMPLES = 6000  # kept, to say at the end why nothing was detected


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

    count, detected = 0, False
    latest: deque[np.ndarray] = deque(maxlen=_LATEST_SAMPLES)
    with concerning("standard input"):
        pipe, trained = cast(Any, sys.stdin.buffer), model.provenance.get("data")
        for line, sample in read_samples(pipe, model.channels, trained, arguments.rate_hz):
            with concerning(f"line {line}"):
                if stream is None:  # each line is a snapshot, and so a trial
                    rate_hz = 1000 / model.settings.snapshot_ms
                    recording = {"trials": {count: sample[None]}, "rate_hz": rate_hz}
                    rows = next(model.run_trials(recording, [count], **options)).rows
                else:
                    rows = stream.push(sample[None])
            latest.append(sample)
            detected = detected or (bool(rows) and model.row_type is Contact)
            if stream and ended_only:
                touching = stream.touching
                rows = [contact for contact in rows if contact not in touching]
            count += 1
            yield rows if isinstance(rows, list) else [rows]
        if not count:
            raise InputError("it ended without a sample")
        if not detected and isinstance(model, SkinLocaliser | CuneateNucleus | TextureClassifier):
            may_rest = model.row_type is Contact and stream is not None
            check_strength(model.encoder, [np.stack(latest)], model.removes_offset, may_rest)
    if stream and ended_only:
        yield stream.touching
