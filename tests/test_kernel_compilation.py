"""What the compiler makes of the kernels, and where it keeps them."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest
import torch

import zoo
from zoo.kernels import compiler
from zoo.kernels.equations import equations_of
from zoo.kernels.interface import kernel
from zoo.kernels.lanes import Code, Variable
from zoo.kernels.tracing import CURRENT, trace
from zoo.network import Graph, Network, planning
from zoo.neurons import Leaky

x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 code")


def vector_share(code):
    """Of the floating-point arithmetic. `ps` works on a whole register, `ss` on one number."""
    assembly = compiler._machine().emit_assembly(compiler.optimised(code, "kernel"))
    kinds = re.findall(r"\bv?(?:add|sub|mul|div|fn?m(?:add|sub)\d+)([ps])[sd]\b", assembly)
    return kinds.count("p") / len(kinds)


@x86
def test_scalar_code_is_told_from_vector_code():
    code = Code("float")
    x = code.array("x", "float")
    v = Variable(x.item())
    for k in code.range(0, code.argument("steps")):
        v.value = v.value * x[k].item() + 1
    x.store(v.value)
    assert vector_share(code) == 0


@x86
@pytest.mark.slow
@pytest.mark.parametrize("model", ["lif", "adexp", "cuba", "izhikevich", "cuneate", "adlif"])
def test_neurons_and_synapses_are_vector_code(model, monkeypatch):
    written = []
    monkeypatch.setattr(
        planning, "compiled", lambda write, plan: written.append(write(plan)) or (lambda _: None)
    )
    populations = {"a": {"neuron": {"model": "source"}}, "b": {"neuron": {"model": model}}}
    graph = Graph.parse(
        {"populations": populations, "projections": [{"source": "a", "target": "b"}]}
    )
    network = Network(graph.with_sizes({"a": 1, "b": 1}))
    network({"a": torch.ones(1, 2, 1)}, observe=["b"]).counts["b"].sum().backward()
    forward, backward = written
    assert vector_share(forward) > 0.9
    assert vector_share(backward) > 0.9


def test_a_step_keeps_and_tapes_only_what_it_uses():
    plain, filtered = (trace(Leaky(tau_synapse_ms=ms), 1, (CURRENT,)).step for ms in (0, 5))
    assert [len(step.state) for step in (plain, filtered)] == [1, 2]
    assert [len(equations_of(step).taped) for step in (plain, filtered)] == [1, 1]


def test_a_damaged_or_unwritable_cache_is_no_obstacle(tmp_path, monkeypatch):
    written = []

    def answer(_):
        written.append(code := Code("float"))
        code.array("out", "float").store(code.argument("number").to("float"))
        return code

    def run():
        compiler.compiled.cache_clear()
        out = torch.zeros(1)
        compiler.compiled(answer, ())({"out": out.data_ptr(), "number": 42})
        assert out == 42
        return len(written)

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert [run(), run()] == [1, 1]
    (file,) = tmp_path.rglob("*.kernel")
    file.write_bytes(file.read_bytes()[:200])
    assert [run(), run()] == [2, 2]
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(file))
    assert [run(), run()] == [3, 4]


def test_numbas_cache_may_be_damaged_or_full_too(tmp_path, monkeypatch):
    def twice(x):
        return 2 * x

    def run():
        compiled = kernel()(twice)
        assert compiled(21) == 42
        return len(compiled.stats.cache_hits)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert [run(), run()] == [0, 1]
    for suffix in ("nbc", "nbi"):
        (file,) = tmp_path.rglob(f"*.{suffix}")
        file.write_bytes(file.read_bytes()[:100])
        assert [run(), run()] == [0, 1]
    file.unlink()
    monkeypatch.setattr(os, "replace", lambda *_: Path("/dev/full").write_bytes(b"1"))
    assert [run(), run()] == [0, 0]


RUN = """
import torch, zoo.kernels.compiler as compiler
from zoo.kernels.target import FEATURES
from tests.layers import assert_alike, chain, output_and_gradients, spikes

compiled, optimised = [], compiler.optimised
compiler.optimised = lambda *given: compiled.append(given) or optimised(*given)
net, x = chain("AdExp", (5, 37), recurrent=True, dtype=torch.float32), spikes(3, 70, 5).float()
fused = output_and_gradients(net, net, x)
for layer in net:
    layer.backend = "pure"
assert_alike(fused, output_and_gradients(net, net, x), 1e-3)
print(len(compiled), "+avx" in FEATURES)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sets Linux's cache folder")
def test_a_read_only_install_without_avx_compiles_once_into_the_users_folder(tmp_path):
    install, cache = tmp_path / "install", tmp_path / "cache"
    shutil.copytree(
        Path(zoo.__file__).parent, install / "zoo", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the folder's place stops root too, as permissions would not.
    (install / "zoo/kernels/__pycache__").touch()
    variables = os.environ | {"XDG_CACHE_HOME": str(cache), "NUMBA_CPU_NAME": "generic"}
    variables |= {"PYTHONPATH": str(Path(__file__).parents[1])}
    variables.pop("NUMBA_CACHE_DIR", None)

    def run():
        command = [sys.executable, "-c", RUN]
        return subprocess.check_output(command, cwd=install, env=variables, text=True).split()

    first, second = run(), run()
    assert first == [str(len(list(cache.rglob("*.kernel")))), "False"]
    assert first != second == ["0", "False"]
