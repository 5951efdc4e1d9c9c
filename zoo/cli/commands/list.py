"""somatozoo list"""

import dataclasses
import json
from argparse import Namespace

from zoo.evaluation.report import table_as_text
from zoo.registry import bundled_configs, list_models


def run(arguments: Namespace) -> None:
    records = list_models()
    if arguments.json:
        print(json.dumps([dataclasses.asdict(record) for record in records], indent=2))
        return
    rows = [
        {
            "name": record.name,
            "task": record.task,
            "data": f"{record.data} ({record.data_kind})",
            "test result": record.headline,
            "licence": record.licence,
        }
        for record in records
    ]
    print(table_as_text(rows))
    print(f"\nconfigs: {', '.join(bundled_configs())}")
