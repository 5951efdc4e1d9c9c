"""`somatozoo predict MODEL -` runs a model on samples as they arrive.

Each line of standard input is one sample: a number for each channel, or a spike count for each
motor unit. Commas, semicolons, tabs or spaces separate them. Blank lines and `#` comments are
skipped. With a header, channels are matched by name, and a time or index column is left out. A
malformed line ends the run with its number.

Each row is printed at once, in the columns of `predict`:

- skin and cuneate: when a contact has ended, or the input has. With `--ongoing`, also after each
  sample while it lasts;
- a skin trained on snapshots, without `--rate-hz`: each line's contact;
- a classifier: after each sample, from all samples so far;
- the texture afferent: each spike;
- force: each finger, every 50 ms.
"""

import sys
from argparse import Namespace
from collections import deque
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from _somatozoo.errors import InputError, concerning
from datamodules.live import read_samples
from zoo.models import SpikingModel
from zoo.models.checks import check_strength

_LATEST_SAMPLES = 6000  # kept, to say at the end why nothing was detected


def stream_options(arguments: Namespace) -> dict[str, Any]:
    options = {"seed": arguments.seed, "noise": arguments.noise, "rest": arguments.rest}
    options |= {"multitouch": True} if arguments.multitouch else {}
    return options | ({} if arguments.follow_ms is None else {"follow_ms": arguments.follow_ms})


def live_rows(model: SpikingModel, arguments: Namespace) -> Iterator[list[Any]]:
    """Yield the results of each line of standard input. The first item, [], needs no line."""
    for option in ("trial", "spikes", "animate"):
        if getattr(arguments, option) is not None:
            raise InputError(f"--{option} is for files, not for standard input")
    options = stream_options(arguments)
    episodic, stream = model.readout.outputs.episodic, None
    if arguments.rate_hz is not None:
        stream = model.stream(arguments.rate_hz, **options)
    elif not model.inputs.trained_on_snapshots:
        raise InputError("standard input states no sampling rate; give it with --rate-hz")
    yield []
    shows_ongoing, count, detected = arguments.ongoing or not episodic, 0, False
    doubts = stream.doubts if stream else model.doubts()
    latest: deque[np.ndarray] = deque(maxlen=_LATEST_SAMPLES)
    with concerning("standard input"):
        pipe, trained = cast(Any, sys.stdin.buffer), model.provenance.get("data")
        mends, rate_hz = model.encoder.mends_losses, arguments.rate_hz
        for line, sample in read_samples(pipe, model.channels, trained, rate_hz, mends):
            with concerning(f"line {line}"):
                if stream is None:  # each line is a snapshot, and so a trial
                    recording = {"trials": {count: sample[None]}, "rate_hz": model.held_rate_hz(0)}
                    rows = next(model.run_trials(recording, [count], doubts=doubts, **options)).rows
                    doubts.warn()
                else:
                    if not np.isfinite(sample).all():
                        stream.knows_of_damage()  # the reader has named its line
                    rows = stream.advance(sample[None])
                    if shows_ongoing and (live := stream.live):
                        rows = sorted(rows + live)
            latest.append(sample)
            count, detected = count + 1, detected or (episodic and bool(rows))
            if rows:
                yield rows
        if not count:
            raise InputError("it ended without a sample")
        doubts.end_trial(0)
        doubts.warn()
        if not (detected or (episodic and stream and stream.ongoing)):
            may_rest = episodic and stream is not None
            known = np.nan_to_num(np.stack(latest), posinf=0, neginf=0)
            check_strength(model.encoder, [known], model.inputs.removes_offset, may_rest)
    if stream and (not shows_ongoing or stream.live != stream.ongoing):
        yield stream.ongoing
