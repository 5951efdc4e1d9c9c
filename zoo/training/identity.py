"""What makes two runs the same run: on several machines, or before and after a break."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from zoo.checkpoint import read_checkpoint
from zoo.presets import preset

_FREE_KEYS = (
    "trainer.",
    "updates",
    "most_epochs",
    "validations",
    "baseline_s",
    "description",
    "init",
    "data.path",
    "data.num_workers",
)


def completed(config: Mapping[str, Any], data: Any) -> dict[str, Any]:
    """Return a stored config with the defaults of the keys that it was too early to know.

    `data` is a datamodule of its family.
    """
    model = preset(config["family"]).parse(config["model"], "model").model_dump(mode="json")
    return {**config, "model": model, "data": data.section_for(config["family"], config["data"])}


def defining_keys(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return its dotted keys, but for those that say how long, where and how a run is made."""
    return {key: value for key, value in _flatten(config) if not key.startswith(_FREE_KEYS)}


def _flatten(values: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(values, dict | list):
        for key, value in values.items() if isinstance(values, dict) else enumerate(values):
            yield from _flatten(value, f"{prefix}{key}.")
    else:
        yield prefix.removesuffix("."), values


def shared_facts(
    provenance: Mapping[str, Any], epochs: int | None, checkpoint: Path | None
) -> dict[str, Any]:
    """Return what all the processes of a run must agree on."""
    return {
        "data": provenance["data"]["fingerprint"],
        "config": defining_keys(provenance["config"]),
        "number of epochs": epochs,
        "last.ckpt": checkpoint and read_checkpoint(checkpoint)["global_step"],
    }


def changed_key(before: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """Return the first difference between the configs of two provenances that forbids resuming."""
    old, new = _with_total_batch(before), _with_total_batch(now)
    changes = (
        f"{k} = {old.get(k)}, not {new.get(k)}" for k in old | new if new.get(k) != old.get(k)
    )
    return next(changes, None)


def _with_total_batch(provenance: Mapping[str, Any]) -> dict[str, Any]:
    """A run may go on in more or fewer processes, if they make up the same batch."""
    keys = defining_keys(provenance["config"])
    total = keys.pop("data.batch_size") * provenance.get("processes", 1)
    return keys | {"data.batch_size × processes": total}
