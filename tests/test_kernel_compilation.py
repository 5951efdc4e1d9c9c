"""What the compiler makes of the kernels, and where it keeps them."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import zoo
from zoo import neurons
from zoo.kernels import NEURON_KERNELS, neuron, synapses
from zoo.kernels.lanes import LANES
from zoo.kernels.plan import EVENT

x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 code")
MODELS = {
    "lif": neurons.LIF,
    "adexp": neurons.AdExp,
    "cuba": neurons.Cuba,
    "izhikevich": neurons.Izhikevich,
    "cuneate": neurons.Cuneate,
}


def vector_share(assembly):
    """Of the floating-point arithmetic. `ps` works on a whole register, `ss` on one number."""
    kinds = re.findall(r"\bv?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)([ps])[sd]\b", assembly)
    return kinds.count("p") / len(kinds)


@x86
def test_scalar_code_is_told_from_vector_code():
    @numba.njit
    def recurrence(x):
        v = x[0]
        for each in x:
            v = v * each + each
        return v

    recurrence(np.ones(3, np.float32))
    assert vector_share(*recurrence.inspect_asm().values()) == 0


@x86
@pytest.mark.slow
@pytest.mark.parametrize("address_of", [neuron.forward_address, neuron.backward_address])
@pytest.mark.parametrize("model", NEURON_KERNELS)
def test_each_neurons_loop_is_vector_code(model, address_of, monkeypatch):
    # Code that comes from the cache cannot be inspected.
    monkeypatch.setattr(neuron, "cached", lambda compiler, loop, types: compiler(types)(loop))
    kernel = NEURON_KERNELS[model]
    n_constants = len(kernel.constants(MODELS[model](), 0.1))
    address_of.__wrapped__(kernel, n_constants, np.dtype(np.float32))
    assert vector_share(neuron._COMPILED.pop()._library.get_asm_str()) > 0.9


@x86
def test_spikes_are_delivered_by_vector_code():
    deliver = numba.njit(synapses.deliver)
    weights = np.arange(-LANES, LANES, dtype=np.float32).reshape(2, LANES)
    excitation, inhibition = np.empty((2, 1, LANES), np.float32)
    events = np.array([(0, 0, 1), (1, 0, 2)], EVENT)
    deliver(weights, np.array([0, 2]), events, excitation, inhibition, False, False)
    assert (excitation[0] == 2 * weights[1]).all()
    assert (inhibition[0] == -weights[0]).all()
    assert vector_share(*deliver.inspect_asm().values()) == 1


RUN = """
import torch
from zoo.kernels.forward import run_shares
from zoo.network import Graph, Network
network = Network(Graph.parse({"populations": {"output": {"size": 3}}, "projections": []}))
with torch.no_grad():
    assert network({"output": torch.full((1, 50, 3), 200.0)}).counts["output"].all()
print(run_shares.stats.cache_path, len(run_shares.stats.cache_hits), sep="\\n")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's cache folder")
def test_a_read_only_install_caches_in_the_users_folder(tmp_path):
    install, cache = tmp_path / "install", tmp_path / "cache"
    shutil.copytree(
        Path(zoo.__file__).parent, install / "zoo", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the folder's place stops root too, as permissions would not.
    (install / "zoo/kernels/__pycache__").touch()
    variables = os.environ | {"XDG_CACHE_HOME": str(cache)}
    variables.pop("NUMBA_CACHE_DIR", None)

    def run():
        command = [sys.executable, "-c", RUN]
        output = subprocess.check_output(command, cwd=install, env=variables, text=True)
        folder, hits = output.splitlines()
        assert Path(folder).is_relative_to(cache)
        return int(hits)

    assert [run(), run()] == [0, 1]
