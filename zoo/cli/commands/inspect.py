"""somatozoo inspect"""

import json
import logging
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from _somatozoo.errors import InputError, concerning
from datamodules import repair
from datamodules.inspection import inspect
from datamodules.recordings import read_recording

_SHOWN_ITEMS = 24


def run(arguments: Namespace) -> None:
    name, model = arguments.file, None
    if arguments.model:
        from zoo.loading import load_model  # PyTorch is slow to import
        from zoo.wiring import fetched

        model = load_model(fetched(arguments.model))
    with _collected_warnings() as said:
        found = inspect(name, arguments.rate_hz, *((model.family, model.channels) if model else ()))
        if model and model.profile:
            trained = model.provenance.get("data", {})
            read = read_recording(model.family, name, arguments.rate_hz, model.channels, trained)
            with concerning(name):
                try:
                    recording = model.interpret(read)
                except InputError as error:
                    said.append(
                        logging.makeLogRecord({"msg": f"`predict` would refuse it: {error}"})
                    )
                else:
                    model.warn_of_doubts(enumerate(recording["trials"]), recording["rate_hz"])
    facts = found.facts
    for key, mends in (("repairs", True), ("doubts", False)):
        own = [each.getMessage() for each in said if (each.name == repair.log.name) == mends]
        facts[key] = list(dict.fromkeys(each.removeprefix(f"{name}: ") for each in own))
    if model and not model.profile:
        facts["doubts"].append("this model keeps no statistics of its training signals to compare")
    if arguments.plot:
        from zoo.reports.recordings import recording_figure, write_figure

        write_figure(arguments.plot, recording_figure(name, found))
    if arguments.json:
        print(json.dumps(facts, indent=2, ensure_ascii=False))
        return
    for key, value in facts.items():
        each_on_a_line = key in ("holds", "repairs", "doubts")
        for number, line in enumerate(value or ["none"] if each_on_a_line else [_text(value)]):
            print(f"{'' if number else key:<19}{line}")


def _text(value: Any) -> str:
    if isinstance(value, dict):
        value = [f"{key}: {each}" for key, each in value.items()]
    if isinstance(value, list):
        return ", ".join(value if len(value) <= _SHOWN_ITEMS else [*value[:4], "...", value[-1]])
    return (
        "not stated"
        if value is None
        else f"{value:.7g}"
        if isinstance(value, float)
        else str(value)
    )


@contextmanager
def _collected_warnings() -> Iterator[list[logging.LogRecord]]:
    """Here the warnings are results, so they go to standard output, unless the file is refused."""
    records: list[logging.LogRecord] = []

    def keep(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            records.append(record)
        return record.levelno < logging.WARNING

    handlers = {
        each for name in ("zoo", "datamodules") for each in logging.getLogger(name).handlers
    }
    for handler in handlers:
        handler.addFilter(keep)
    try:
        yield records
    except InputError:
        for handler in handlers:
            for record in records:
                handler.emit(record)
        raise
    finally:
        for handler in handlers:
            handler.removeFilter(keep)
