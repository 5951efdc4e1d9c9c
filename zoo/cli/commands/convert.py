"""somatozoo convert"""

from argparse import Namespace

from _somatozoo.errors import InputError
from datamodules import SkinDataModule


def run(arguments: Namespace) -> None:
    if arguments.out.is_file() and not arguments.overwrite:
        raise InputError(f"{arguments.out}: this file exists; replace it with --overwrite")
    summary = SkinDataModule.convert(arguments.files, arguments.out, arguments.rate_hz)
    print(f"{arguments.out}: {summary}")
