"""The zoo's models and bundled configs. Nothing here imports torch."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError, suggestion

# A wheel carries configs/ and checkpoints/ inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).parent
BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
CONFIGS, CHECKPOINTS = BUNDLED / "configs", BUNDLED / "checkpoints"
PROFILES = CHECKPOINTS / "profiles.json"


@dataclass(frozen=True)
class ModelRecord:
    """What is known of a pretrained model. Its card is generated from this."""

    name: str  # family/config.data
    task: str
    data: str
    simulated: bool
    metrics: dict[str, Any]
    licence: str
    description: str = ""
    credit: str = ""  # for the data
    notes: list[str] = field(default_factory=list)
    recipe: str = ""  # the command that trains it
    parameters: int = 0
    sha256: str = ""  # of its checkpoint; empty for a network that is built from a download
    # The tuned conventional model on the same split: its `name`, and metrics as above.
    baseline: dict[str, Any] = field(default_factory=dict)

    @property
    def data_kind(self) -> str:
        return "simulated" if self.simulated else "real"

    @property
    def headline(self) -> str:
        """The first metric, which is the family's main one."""
        return next((f"{name} {value:.3g}" for name, value in self.metrics.items()), "")


def list_models() -> list[ModelRecord]:
    """Return the record of each pretrained model, sorted by name."""
    files = sorted(CHECKPOINTS.glob("*/*.json"))
    return [ModelRecord(**json.loads(file.read_text(encoding="utf-8"))) for file in files]


def find_model(name: str) -> ModelRecord:
    records = {record.name: record for record in list_models()}
    if name not in records:
        raise InputError(
            f"{name}: no such model, run folder or checkpoint. {suggestion(name, records)}"
        )
    return records[name]


def shipped_profile(
    fingerprint: str | None = None, data: str | None = None
) -> dict[str, Any] | None:
    """Return the statistics of a shipped model's training signals, by either name of that data.

    The first release's checkpoints hold none, and keep their bytes.
    """
    profiles = json.loads(PROFILES.read_bytes())
    known = (x for name, x in profiles.items() if name == data or fingerprint in x["fingerprints"])
    return next((each["signals"] for each in known), None)


def bundled_configs() -> dict[str, Path]:
    return {f"{file.parent.name}/{file.stem}": file for file in sorted(CONFIGS.glob("*/*.yaml"))}
