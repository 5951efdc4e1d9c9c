"""The GPU engine against the pure step: on a GPU if there is one, else in Triton's interpreter."""

import json
import logging
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.gpus import DEVICE, blocks
from tests.layers import assert_alike, chain, output_and_gradients, spikes
from zoo import InputError
from zoo.network import Graph, Network, engines, noise_keys

NEURONS = ("lif", "adexp", "hard", "leaky", "adlif", "li")
ROOT = Path(__file__).parents[1]
STEPS = 24
# Fast membranes, so that a few steps hold many spikes, and constants that float32 cannot hold.
LIF = {"capacitance_pf": 7.3, "reset_mv": -66.1, "threshold_mv": -50.3, "refractory_ms": 3}
ADEXP = {**LIF, "model": "adexp", "leak_ns": 2.1, "adaptation_pa": 3.3, "peak_mv": -45.1}


def network_of(neuron, loop_ms=None, dtype=torch.float64):
    """A source, three delays, noise and a cut gradient. Senders are listed after receivers."""
    projections = [
        {"source": "units", "target": "cells", "initial_pa": [-9, 20], "delay_ms": 1},
        {"source": "cells", "target": "output", "initial_pa": [-20, 30], "delay_ms": 0},
        {"source": "units", "target": "output", "initial_pa": [-9, 9], "backpropagate": False},
    ]
    if loop_ms:
        loop = {"source": "output", "target": "cells", "initial_pa": [-4, 3], "delay_ms": loop_ms}
        projections.append(loop)
    populations = {
        "output": {"size": 45, "neuron": neuron, "bias_pa": 30, "noise": {"rate_hz": 2000}},
        "cells": {"size": 7, "neuron": neuron, "noise": {"rate_hz": 300, "weight_pa": 3}},
        "units": {"size": 5, "neuron": {"model": "source"}},
    }
    graph = Graph.parse({"populations": populations, "projections": projections})
    return Network(graph).to(DEVICE, dtype)


def outcome(network, backend, cuts=(), noisy=True):
    """The spikes, counts, last state and gradients of three trials, run in chunks."""
    generator = torch.Generator().manual_seed(0)
    network.backend, dtype = backend, network.offsets_pa["cells"].dtype
    current = 150 * torch.rand(3, STEPS // 2, 7, generator=generator, dtype=dtype)
    current[:, 5, :2] = torch.tensor([1e6, -1e6])  # beyond AdExp's limits of V
    units = torch.poisson(torch.full((3, STEPS // 2, 5), 0.4, dtype=dtype), generator)
    inputs = {"cells": current.requires_grad_(), "units": units.requires_grad_()}
    rest = network.resting_state(3)
    state = first = rest._replace(
        step=2**32 - 9,  # the noise's clock wraps round
        variables=rest.variables.clone().requires_grad_(),
        recent_spikes=torch.ones_like(rest.recent_spikes).requires_grad_(),
    )
    spikes, counts = [], []
    for samples in (torch.arange(STEPS) // 2).tensor_split(cuts):
        binned, events, state = network(
            inputs,
            state,
            sample_of_step=samples,
            noise_keys=noise_keys(7, range(3)) if noisy else None,
            bin_steps=5,
            record=True,
        )
        spikes.append({name: torch.stack(each).tolist() for name, each in events.items()})
        counts.append(torch.cat(list(binned.values()), 2))
    parts = [torch.cat(counts, 1), *state[1:]]
    loss = sum((part.cpu() * torch.randn(part.shape, generator=generator)).sum() for part in parts)
    wanted = [p for p in network.parameters() if p.requires_grad] + [*inputs.values(), *first[1:]]
    return spikes, state.step, [*parts, *torch.autograd.grad(loss, wanted)]


def assert_same_as_pure(network, tolerance=1e-10, **options):
    *exact, values = outcome(network, "triton", **options)
    *expected, references = outcome(network, "pure", **options)
    assert all(len(each[0]) > 15 for each in expected[0][-1].values())
    assert exact == expected
    for ours, reference in zip(values, references, strict=True):
        scale = reference.abs().max()
        assert scale > 0
        torch.testing.assert_close(ours / scale, reference / scale, rtol=0, atol=tolerance)


@pytest.mark.parametrize("neuron", [LIF, ADEXP], ids=["lif", "adexp"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-10)])
def test_spikes_state_and_gradients_are_those_of_the_pure_step(neuron, dtype, tolerance):
    assert_same_as_pure(network_of(neuron, dtype=dtype), tolerance, noisy=dtype == torch.float32)


def test_a_loop_cut_into_chunks():
    assert_same_as_pure(network_of(LIF, loop_ms=4), cuts=(1, 1, 7))


def test_a_run_too_large_for_one_block_with_a_hard_threshold(monkeypatch):
    monkeypatch.setattr(blocks, "MOST_VALUES", 7 * 3 * 57)
    assert_same_as_pure(network_of(ADEXP | {"slope_mv": 0}), noisy=False)


@pytest.mark.parametrize("model", ["LIF", "AdLIF", "AdExp", "Izhikevich"])
def test_layers_with_learned_constants_and_delays(model):
    results = []
    for backend in ("triton", "pure"):
        net = chain(model, (4, 9, 5), recurrent=model == "AdLIF", delays=True).to(DEVICE)
        for layer in net:
            layer.backend = backend
        results.append(output_and_gradients(net, net, spikes(2, 12, 4).to(DEVICE)))
    assert_alike(*results)


def test_a_neuron_without_kernels_takes_the_pure_step_and_says_so_once(caplog, monkeypatch):
    network = Network(
        Graph.parse({"populations": {"cells": {"size": 2, "neuron": {"model": "cuneate"}}}})
    )
    monkeypatch.setattr(engines, "choose_engine", lambda *_: ("Triton", blocks.run_blocks))
    with caplog.at_level(logging.WARNING, "zoo"):
        for _ in range(2):
            assert network({"cells": torch.full((1, 9, 2), 300.0)}).counts["cells"].all()
    assert caplog.text.count("pure PyTorch step (no kernels for 'cuneate' on a GPU)") == 1


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8])
@pytest.mark.parametrize("backend", ["triton", "fused", "pure"])
def test_spikes_may_come_as_bytes(backend, dtype):
    network = network_of(LIF, dtype=torch.float32)
    network.backend = backend
    units = torch.rand(2, 10, 5, generator=torch.Generator().manual_seed(0)) < 0.7
    expected = network({"units": units.float()})
    assert expected.counts["output"].any()
    torch.testing.assert_close(network({"units": units.to(dtype)}), expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("delays_ms", "order", "loop_delays"),
    [
        ({"cb": 1, "ba": 0, "ca": 3}, "cba", []),
        ({"ab": 5, "bc": 1, "ca": 2}, "bca", [5]),
        ({"ab": 0, "bb": 3, "bc": 1, "cb": 2}, "abc", [2, 3]),
    ],
)
def test_only_loops_shorten_a_block(delays_ms, order, loop_delays):
    projections = [{"source": s, "target": t, "delay_ms": ms} for (s, t), ms in delays_ms.items()]
    graph = Graph.parse({"populations": {name: {} for name in "abc"}, "projections": projections})
    assert blocks.schedule(graph) == (list(order), loop_delays)


@pytest.mark.parametrize(
    ("installed", "capability", "engine"),
    [
        (True, 8, "fused kernels (Triton)"),
        (True, 6, "pure PyTorch step (Triton needs compute capability 7.0)"),
        (True, 9, "pure PyTorch step (Triton needs a C compiler, such as gcc)"),
        (False, 8, "pure PyTorch step (Triton is not installed)"),
    ],
)
def test_on_cuda_the_kernels_are_chosen_or_the_log_says_why_not(
    installed, capability, engine, monkeypatch
):
    with torch._subclasses.FakeTensorMode():
        like = torch.empty(1, device="cuda")
    monkeypatch.setattr(engines, "_has_triton", lambda: installed)
    monkeypatch.setattr(engines, "_has_c_compiler", lambda: "compiler" not in engine)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (capability, 0))
    name, run = engines.choose_engine("auto", like)
    assert name == engine
    assert run is (engines.run_pure if "pure" in engine else blocks.run_blocks)
    if "pure" in engine:
        with pytest.raises(InputError, match="no GPU kernels on cuda:0: Triton"):
            engines.choose_engine("fused", like)


def test_a_wrong_backend_is_refused(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    network = network_of(LIF).cpu()
    for network.backend, message in (("triton", "needs CUDA"), ("fuse", "mean 'fused'")):
        with pytest.raises(InputError, match=message):
            network({"cells": torch.zeros(1, 1, 7)})


@pytest.mark.slow
def test_every_kernel_compiles_for_a_real_gpu(tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "tests.compile_for_gpu", "80"]  # an A100
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    compiled = [json.loads(line) for line in run.stdout.splitlines()]
    kernels = [f"{model}.{way}" for model in NEURONS for way in ("forward", "backward")]
    assert {name for name, _, _ in compiled} == {"lif.draw", *kernels}
    for name, machine_code_bytes, assembly in compiled:
        assert machine_code_bytes > 0
        assert ".target sm_80" in assembly
        assert not name.startswith("lif") or "fma." not in assembly  # it rounds as the pure step


@pytest.mark.slow
def test_the_benchmark_runs():
    command = [sys.executable, "benchmarks/gpu.py", "--dry-run"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    rows = re.findall(r"^\| (\w+) \| \d", run.stdout, re.MULTILINE)
    assert rows == ["skin", "dense", "texture", "force", "loop"]


@pytest.mark.slow
def test_the_manuals_example():
    page = (ROOT / "docs" / "gpu.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {}
    exec(example.replace('"cuda"', repr(DEVICE)), names)
    assert names["counts"].any()
    assert names["network"].weights_pa["afferents->output"].grad.any()
