"""Start NEURON with the channels of the MRG node, which PyFibers ships as source.

They are compiled on first use into the user's cache, so the installation is never written to.
"""

import contextlib
import functools
import hashlib
import io
import logging
import os
import platform
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from _somatozoo.errors import InputError
from _somatozoo.files import replacing

log = logging.getLogger(__name__)


@functools.cache
def start_neuron() -> tuple[Any, Any]:
    """NEURON's interpreter `h`, and the module `pyfibers`."""
    os.environ.setdefault("NEURON_MODULE_OPTIONS", "-nogui")
    with contextlib.redirect_stdout(io.StringIO()):  # it prints that nothing is compiled
        import neuron
        import pyfibers
    if not hasattr(neuron.h, "axnode_myel"):  # it is there after PyFibers' own pyfibers_compile
        source = Path(pyfibers.MOD_dir) / "AXNODE_myel.mod"
        # The library is linked against this very installation of NEURON.
        build = f"{neuron.__file__} {neuron.__version__} {platform.machine()}".encode()
        digest = hashlib.sha256(build + source.read_bytes()).hexdigest()[:16]
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            library = user_cache_path("somatozoo") / "mechanisms" / f"mrg-{digest}.so"
            if not os.access(library, os.R_OK):
                library = _kept(_compile(source, Path(scratch)), library)
            if not neuron.h.nrn_load_dll(str(library)):
                raise InputError(f"{library}: NEURON cannot load this; delete it and try again")
    return neuron.h, pyfibers


def _compile(source: Path, folder: Path) -> Path:
    log.info("compiling the fibre's ion channels for NEURON")
    # The environment's own programs are not on the PATH unless it was activated.
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    program = shutil.which("nrnivmodl", path=path)
    if program is None:
        raise InputError("NEURON's nrnivmodl was not found: pip install 'somatozoo[nerve]'")
    shutil.copyfile(source, folder / source.name)
    result = subprocess.run([program], cwd=folder, capture_output=True, text=True, errors="replace")
    built = [*folder.glob("*/libnrnmech.*"), *folder.glob("nrnmech.dll")]
    if result.returncode or not built:
        lines = result.stderr.strip().splitlines() or ["no message"]
        cause = next((line for line in lines if "***" in line or "No such" in line), lines[-1])
        raise InputError(
            "NEURON could not compile the fibre's ion channels. It needs a C++ compiler, make "
            f"and perl (on Debian: apt install build-essential). It said: {cause}"
        )
    return built[0]


def _kept(built: Path, cached: Path) -> Path:
    """Processes that compile at the same time each rename a whole copy into place."""
    try:
        with replacing(cached) as temporary:
            shutil.copy(built, temporary)
    except OSError:  # without a cache to write to, each run compiles
        return built
    return cached
