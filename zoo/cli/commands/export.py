"""somatozoo export"""

import logging
from argparse import Namespace

from _somatozoo.errors import InputError, concerning
from zoo.cli.wiring import load_model
from zoo.config import with_overrides
from zoo.dynapse import DeploymentFolder, read_netlist, write_netlist
from zoo.dynapse.adapters import adapter_for
from zoo.dynapse.netlist_file import BIAS_FILE, NETLIST_FILE, UNCALIBRATED
from zoo.dynapse.settings import DeploySettings

log = logging.getLogger(__name__)


def run(arguments: Namespace) -> None:
    {"dynapse": _to_dynapse}[arguments.to](arguments)


def _to_dynapse(arguments: Namespace) -> None:
    out, source = arguments.out, DeploymentFolder(arguments.model)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: this is a file; for dynapse, --out names a folder")
    if DeploymentFolder(out).record.exists():
        raise InputError(f"{out}: this would replace a deployment's tuned netlist; choose another")
    if source.record.is_file():
        if arguments.overrides:
            raise InputError(f"{source.path}: a deployment is exported as it is, with no settings")
        netlist = read_netlist(source.path)
    else:
        section = with_overrides({"deploy": {}}, arguments.overrides)["deploy"]
        settings, model = DeploySettings.parse(section, "deploy"), load_model(arguments.model)
        with concerning(arguments.model):
            netlist = adapter_for(model, settings).lower().netlist()
        log.info("this netlist is rounded but not retrained; `somatozoo deploy` makes a better one")
    write_netlist(out, netlist)
    log.info(UNCALIBRATED)
    print(out / NETLIST_FILE, out / BIAS_FILE, sep="\n")
