"""What a deployment saves along the way, so that it can be resumed."""

import json
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from _somatozoo.errors import concerning, parsing
from _somatozoo.files import check_format_version, replacing
from zoo.dynapse.chip import Metered
from zoo.dynapse.design import Design
from zoo.dynapse.stages import Progress

DEPLOYMENT_FORMAT = 1
_SAVE_EVERY_S = 5.0

Notes = dict[str, Any]
Arrays = dict[str, np.ndarray]


def save_state(path: Path, notes: Notes, arrays: dict[str, Any]) -> None:
    text = json.dumps({"format_version": DEPLOYMENT_FORMAT, "notes": notes})
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, notes=text, **arrays)


def load_state(path: Path) -> tuple[Notes, Arrays]:
    with concerning(path), parsing("file"), path.open("rb") as file:
        arrays = dict(np.load(file))
        stored = json.loads(str(arrays.pop("notes")))
        check_format_version(stored["format_version"], DEPLOYMENT_FORMAT, "file")
    return stored["notes"], arrays


@contextmanager
def saving_progress(
    path: Path, design: Design, progress: Progress, chip: Metered, metrics: Notes
) -> Iterator[Callable[[], None]]:
    """Yields a call that remembers a whole step. The last is saved however this ends."""
    latest: Sequence[Any] = ()
    saved_at = -np.inf

    def remember() -> None:
        nonlocal latest, saved_at
        parts = {"design": design.state(), "moments": progress.moments, "start": progress.start}
        latest = (
            {"metrics": metrics, "seconds": chip.seconds, "updates": progress.updates},
            {f"{n}/{key}": x.copy() for n, part in parts.items() for key, x in part.items()},
        )
        if time.monotonic() > saved_at + _SAVE_EVERY_S:
            save_state(path, *latest)
            saved_at = time.monotonic()

    try:
        yield remember
    finally:
        if latest:
            save_state(path, *latest)


def restore_progress(path: Path, design: Design) -> tuple[Progress, float, Notes]:
    """Changes the design back. Also returns the chip's time and the metrics so far."""
    notes, arrays = load_state(path)

    def part(name: str) -> Arrays:
        prefix = f"{name}/"
        return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

    design.restore(part("design"))
    progress = Progress(notes["updates"], part("moments"), part("start"))
    return progress, notes["seconds"], notes["metrics"]
