"""somatozoo study"""

import functools
import importlib
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from _somatozoo.errors import InputError, suggestion
from _somatozoo.folders import check_free, sole_writer
from zoo.cli.stimulation_tables import read_outlines
from zoo.cli.wiring import model_and_data, open_data
from zoo.config import with_overrides
from zoo.evaluation.report import Section, table_as_text
from zoo.studies import study_names
from zoo.studies._study import Study


def run(arguments: Namespace) -> None:
    name = arguments.name
    if name not in study_names():
        raise InputError(f"there is no study '{name}'. {suggestion(name, study_names())}")
    module = importlib.import_module(f"zoo.studies.{name.replace('-', '_')}")
    own = {key: value for key, value in arguments.overrides.items() if key.startswith("study.")}
    options = module.Options.parse(with_overrides({"study": {}}, own)["study"], "study")
    others = {key: value for key, value in arguments.overrides.items() if key not in own}
    check_free(arguments.out, "study", arguments.overwrite)

    family_data = functools.partial(open_data, module.FAMILY)
    study = Study(name, arguments.out, others, family_data, model_and_data, read_outlines)
    with sole_writer(arguments.out):
        sections = module.run(study, options)
        report = study.write(sections)
    print_sections(sections, report)


def print_sections(sections: Sequence[Section], report: Path) -> None:
    for section in sections:
        table = table_as_text(section.table) if section.table else ""
        print("\n".join(filter(None, [f"# {section.title}", section.text, table])), end="\n\n")
    print(f"report: {report}")
