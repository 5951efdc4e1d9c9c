"""somatozoo convert"""

from argparse import Namespace

from _somatozoo.errors import InputError
from datamodules.opening import recognise
from zoo.wiring import data_class


def run(arguments: Namespace) -> None:
    if arguments.out.is_file() and not arguments.overwrite:
        raise InputError(f"{arguments.out}: this file exists; replace it with --overwrite")
    family = data_class(arguments.family) if arguments.family else recognise(arguments.files[0])
    summary = family.convert(arguments.files, arguments.out, arguments.rate_hz)
    print(f"{arguments.out}: {summary}")
