"""somatozoo list"""

import dataclasses
import json
from argparse import Namespace

from zoo.registry import bundled_configs, list_models


def run(arguments: Namespace) -> None:
    records = list_models()
    if arguments.json:
        print(json.dumps([dataclasses.asdict(record) for record in records], indent=2))
        return
    rows = [("name", "task", "data", "test result", "licence")]
    for record in records:
        data = f"{record.data} ({'simulated' if record.simulated else 'real'})"
        rows.append((record.name, record.task, data, record.headline, record.licence))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
    print(f"\nconfigs: {', '.join(bundled_configs())}")
