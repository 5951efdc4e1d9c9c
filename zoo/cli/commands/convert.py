"""somatozoo convert"""

from argparse import Namespace

from _somatozoo.errors import InputError
from datamodules import FAMILIES, SkinDataModule, TrialDataModule
from datamodules.downloads import data_sets, download
from zoo.cli.wiring import data_class


def run(arguments: Namespace) -> None:
    if arguments.out.is_file() and not arguments.overwrite:
        raise InputError(f"{arguments.out}: this file exists; replace it with --overwrite")
    family = data_class(arguments.family) if arguments.family else _recognise(arguments.files[0])
    summary = family.convert(arguments.files, arguments.out, arguments.rate_hz)
    print(f"{arguments.out}: {summary}")


def _recognise(name: str) -> type[TrialDataModule]:
    """Skin comes last, because any table of numbers can be a skin recording."""
    for family in FAMILIES.values():
        if name == family.simulator:
            return family
    path = download(name, announce=False) if name in data_sets() else SkinDataModule.locate(name)
    claimed = (family for family in FAMILIES.values() if path and family.recognises(path))
    return next(claimed, SkinDataModule)
