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
from zoo.dynapse.design import Design
from zoo.dynapse.metering import Metered, Spent
from zoo.dynapse.stages import Progress

DEPLOYMENT_FORMAT = 2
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
        notes = {"metrics": metrics, "updates": progress.updates, "warnings": progress.warnings}
        latest = (
            notes | {"spent_us": dict(chip.spent_us)},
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


def restore_progress(path: Path, design: Design) -> tuple[Progress, Spent, Notes]:
    """Changes the design back. Also returns the chip's time and the metrics so far."""
    notes, arrays = load_state(path)

    def part(name: str) -> Arrays:
        prefix = f"{name}/"
        return {k.removeprefix(prefix): x for k, x in arrays.items() if k.startswith(prefix)}

    design.restore(part("design"))
    progress = Progress(notes["updates"], part("moments"), part("start"), notes.get("warnings", []))
    if "spent_us" not in notes:  # format 1 knew only the length of the stimuli
        testing_s = notes["metrics"].pop("chip_time_s")["testing"]
        seconds = {"calibration": 0, "tuning": notes["seconds"] - testing_s, "testing": testing_s}
        notes["spent_us"] = {purpose: [round(1e6 * s)] * 2 for purpose, s in seconds.items()}
    return progress, notes["spent_us"], notes["metrics"]


def updates_done(path: Path) -> int:
    """Return how far the saved fine-tuning has got: −1 if the neurons are not matched yet."""
    return load_state(path)[0]["updates"] if path.exists() else -1
