"""somatozoo study"""

import functools
import importlib
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from _somatozoo.errors import InputError, suggestion
from _somatozoo.folders import check_free, sole_writer
from zoo.cli.stimulation_tables import read_outlines
from zoo.config import section
from zoo.evaluation.report import Section, table_as_text
from zoo.studies import study_names
from zoo.studies._study import Study
from zoo.wiring import model_and_data, open_data


def run(arguments: Namespace) -> None:
    name = arguments.name
    if name not in study_names():
        raise InputError(f"there is no study '{name}'. {suggestion(name, study_names())}")
    module = importlib.import_module(f"zoo.studies.{name.replace('-', '_')}")
    options = module.Options.parse(section("study", arguments.overrides), "study")
    others = {k: v for k, v in arguments.overrides.items() if not k.startswith("study.")}
    check_free(arguments.out, "study", arguments.overwrite)

    family_data = functools.partial(open_data, module.FAMILY)
    study = Study(name, arguments.out, others, family_data, model_and_data, read_outlines)
    with sole_writer(arguments.out):
        sections = module.run(study, options)
        report = study.write(sections)
    print_sections(sections, report)


def print_sections(sections: Sequence[Section], report: Path) -> None:
    for each in sections:
        table = table_as_text(each.table) if each.table else ""
        print("\n".join(filter(None, [f"# {each.title}", each.text, table])), end="\n\n")
    print(f"report: {report}")
