"""somatozoo download"""

from argparse import Namespace

from datamodules.downloads import download


def run(arguments: Namespace) -> None:
    print(download(arguments.name))
