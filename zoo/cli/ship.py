"""For maintainers: put a model into the zoo, and generate its record and card.

    python -m zoo.cli.ship NAME [RUN_FOLDER]

Without a run folder, the model already under that name is measured again.
Hand-written fields of an existing record (licence, notes) are kept.
"""

import dataclasses
import hashlib
import json
import math
import sys
from pathlib import Path
from typing import Any

from _somatozoo.files import write_text
from zoo.checkpoint import save_model
from zoo.evaluation.report import format_value
from zoo.evaluation.response import computing_ms_per_s
from zoo.learning.signal_survey import signals_profile
from zoo.loading import load
from zoo.registry import CHECKPOINTS, PROFILES, ModelRecord
from zoo.training.testing import tested
from zoo.wiring import data_for_model

_COMPUTING = "Computing takes"


def ship(name: str, run_folder: Path | None = None) -> ModelRecord:
    checkpoint, record_file = CHECKPOINTS / f"{name}.ckpt", CHECKPOINTS / f"{name}.json"
    if run_folder:
        save_model(load(run_folder), checkpoint)
    model = load(checkpoint if checkpoint.exists() else name)
    data = data_for_model(model, {})
    source = data.describe()
    if checkpoint.exists():
        profile = signals_profile(data, model.channels, model.inputs.removes_offset)
        _keep_profile(model.provenance["data"], profile)
    fields: dict[str, Any] = {"licence": "MIT"}
    if record_file.exists():
        fields |= json.loads(record_file.read_bytes())
    fields |= {
        "name": name,
        "task": model.task,
        "data": source["name"],
        "simulated": source["simulated"],
        "credit": source["credit"],
        "metrics": model.evaluate(model.held_out(data)),
        "parameters": sum(parameter.numel() for parameter in model.parameters()),
    }
    if checkpoint.exists():
        if "baseline" not in model.provenance.get("metrics", {}):
            tested(model, data, baseline_s=math.inf)
        fields["baseline"] = model.provenance["metrics"].get("baseline", {})
        fields["description"] = model.provenance["config"]["description"]
        fields["sha256"] = hashlib.sha256(checkpoint.read_bytes()).hexdigest()
        command = (
            f"somatozoo train --config {name.split('.')[0]} --data.path {source['name']} --out DIR"
        )
        fields["recipe"] = fields.get("recipe") or command
    signals = model.recordings(next(iter(model.held_out(data))))[0]
    fields["notes"] = [
        *(note for note in fields.get("notes", ()) if _COMPUTING not in note),
        "`response_ms` runs from a change in the signals to a right answer. "
        * ("response_ms" in fields["metrics"])
        + f"{_COMPUTING} {computing_ms_per_s(model, *signals) / 100:.1f} ms of CPU for each 10 ms "
        "of a stream, on one thread.",
    ]
    record = ModelRecord(**fields)
    write_text(
        record_file, json.dumps(dataclasses.asdict(record), indent=2, ensure_ascii=False) + "\n"
    )
    write_text(CHECKPOINTS / f"{name}.md", card(record))
    return record


def _keep_profile(trained: dict[str, Any], signals: dict[str, Any] | None) -> None:
    """A simulator's fingerprint depends on the machine, so one profile may have several."""
    if signals:
        profiles = json.loads(PROFILES.read_bytes())
        known = {trained["fingerprint"], *profiles.get(trained["name"], {}).get("fingerprints", ())}
        profiles[trained["name"]] = {"fingerprints": sorted(known), "signals": signals}
        lines = (f"{json.dumps(name)}: {json.dumps(profiles[name])}" for name in sorted(profiles))
        write_text(PROFILES, "{\n" + ",\n".join(lines) + "\n}\n")


def card(record: ModelRecord) -> str:
    kind = record.data_kind
    facts = {
        "Task": record.task,
        "Data": f"`{record.data}` ({kind})" + f"; {record.credit}" * bool(record.credit),
        "Licence": record.licence,
        "Parameters": f"{record.parameters:,}",
        "Trained by": record.recipe and f"`{record.recipe}`",
        "SHA-256": record.sha256 and f"`{record.sha256}`",
    }
    lines = [
        f"<!-- Generated from {Path(record.name).name}.json by `python -m zoo.cli.ship`. -->",
        f"# {record.name}\n",
        f"{record.description}\n",
        *(f"- **{label}:** {value}" for label, value in facts.items() if value),
        f"\n## Results on {kind} data\n",
        f"`somatozoo evaluate {record.name}`\n",
    ]
    columns = {"Value": record.metrics}
    columns |= {f"Baseline: {record.baseline['name']}": record.baseline} if record.baseline else {}
    lines += [f"| Metric | {' | '.join(columns)} |", "|---" * (1 + len(columns)) + "|"]
    for metric in record.metrics:
        values = (format_value(each.get(metric)) for each in columns.values())
        lines.append(f"| `{metric}` | {' | '.join(values)} |")
    if record.notes:
        lines += ["\n## Notes\n", *(f"- {note}" for note in record.notes)]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    print(ship(sys.argv[1], *map(Path, sys.argv[2:3])).headline)
