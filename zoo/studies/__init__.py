"""A module for each result of the papers: `skin_energy.py` is the study `skin-energy`.

Each has FAMILY (None if it runs no network), a settings class `Options` (set with --study.KEY),
and `run(study, options)`, which returns the sections of its report.
"""

import pkgutil


def study_names() -> list[str]:
    modules = pkgutil.iter_modules(__path__)
    return [each.name.replace("_", "-") for each in modules if not each.name.startswith("_")]
