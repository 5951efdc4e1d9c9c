"""The two backends against each other, and the engine's promises about state and noise."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from _somatozoo.errors import InputError
from zoo.kernels.compiler import Kernel
from zoo.kernels.target import LANES
from zoo.network import Graph, Network, noise_keys
from zoo.network.noise import background_counts

STEPS = 150  # more than two of the kernels' segments, and no multiple of one


def looped_network(backend="auto", dtype=torch.float64):
    """Every feature at once: a source, loops, self-connection, three delays, noise, odd sizes."""
    graph = Graph.parse(
        {
            "populations": {
                "output": {"size": 37, "bias_pa": 15, "noise": {}},
                "units": {"size": 5, "neuron": {"model": "source"}},
                "afferents": {"size": 11, "noise": {"rate_hz": 500, "weight_pa": 3}},
                "interneurons": {"size": 3, "bias_pa": 30, "neuron": {"refractory_ms": 4}},
            },
            "projections": [
                {"source": "afferents", "target": "output", "initial_pa": [-20, 30], "delay_ms": 0},
                {"source": "units", "target": "output", "initial_pa": [-5, 8], "delay_ms": 1},
                {"source": "output", "target": "output", "initial_pa": [-5, 5], "delay_ms": 5},
                {"source": "output", "target": "interneurons", "initial_pa": [0, 9]},
                {
                    "source": "afferents",
                    "target": "interneurons",
                    "initial_pa": [0, 4],
                    "backpropagate": False,
                },
                {"source": "interneurons", "target": "output", "initial_pa": [-30, 0]},
            ],
        }
    )
    return Network(graph, backend=backend).to(dtype)


def drive(batch=3, dtype=torch.float64, samples=STEPS):
    generator = torch.Generator().manual_seed(1)
    return {
        "afferents": 90 * torch.rand(batch, samples, 11, generator=generator, dtype=dtype),
        "units": torch.poisson(torch.full((batch, samples, 5), 0.2, dtype=dtype), generator),
    }


def listed(activity):
    return {name: torch.stack(each, 1).tolist() for name, each in activity.spikes.items()}


def weighted_sum(activity):
    generator = torch.Generator().manual_seed(2)
    parts = [*activity.counts.values(), activity.state.variables, activity.state.recent_spikes]
    return sum((part * torch.randn(part.shape, generator=generator)).sum() for part in parts)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("noisy", [False, True])
def test_backends_give_the_same_spikes_and_gradients(dtype, noisy):
    results = []
    for backend in ("fused", "pure"):
        network, inputs = looped_network(backend, dtype), drive(dtype=dtype, samples=50)
        inputs["afferents"].requires_grad_()
        activity = network(
            inputs,
            sample_of_step=torch.arange(STEPS) // 3,
            noise_keys=noise_keys(7, range(3)) if noisy else None,
            bin_steps=40,
            record=True,
        )
        weighted_sum(activity).backward()
        gradients = [p.grad for p in network.parameters() if p.requires_grad]
        results.append((activity, [*gradients, inputs["afferents"].grad]))

    (fused, fused_gradients), (pure, pure_gradients) = results
    assert all(len(each.step) > 20 for each in pure.spikes.values())
    assert listed(fused) == listed(pure)
    torch.testing.assert_close(fused.counts, pure.counts, rtol=0, atol=0)
    assert fused.counts["output"].dtype == dtype
    tolerance = 1e-3 if dtype == torch.float32 else 1e-9
    torch.testing.assert_close(fused.state, pure.state, rtol=tolerance, atol=tolerance)
    for ours, reference in zip(fused_gradients, pure_gradients, strict=True):
        scale = reference.abs().max()
        assert scale > 0
        torch.testing.assert_close(ours / scale, reference / scale, rtol=0, atol=tolerance)


@pytest.mark.parametrize("backend", ["fused", "pure"])
def test_chunks_give_the_spikes_and_gradients_of_one_run(backend):
    network, inputs, keys = looped_network(backend), drive(), noise_keys(0, range(3))
    trained = [p for p in network.parameters() if p.requires_grad]
    whole = network(inputs, noise_keys=keys, bin_steps=1).counts["output"]

    state, pieces = None, []
    for start, stop in [(0, 1), (1, 1), (1, 4), (4, 90), (90, STEPS)]:
        chunk = {name: values[:, start:stop] for name, values in inputs.items()}
        counts, _, state = network(chunk, state, noise_keys=keys, bin_steps=1)
        pieces.append(counts["output"])
    chunked = torch.cat(pieces, 1)

    assert torch.equal(chunked, whole)
    torch.testing.assert_close(
        torch.autograd.grad(chunked.sum(), trained), torch.autograd.grad(whole.sum(), trained)
    )


def test_a_trial_does_not_depend_on_its_batch_or_on_threads():
    network, inputs = looped_network(dtype=torch.float32), drive(20, torch.float32)
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            counts = network(inputs, noise_keys=noise_keys(0, range(20))).counts["output"]
            weights = network.weights_pa["output->output"]
            results.append((counts, *torch.autograd.grad(counts.sum(), weights)))
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(results[0], results[1], rtol=0, atol=0)

    alone = network({k: v[5:6] for k, v in inputs.items()}, noise_keys=noise_keys(0, [5]))
    assert torch.equal(alone.counts["output"][0], results[0][0][5])


def layered_network(backend="auto", dtype=torch.float64):
    """Wide enough for threads to share a trial. The graph lists a layer before its source."""
    graph = Graph.parse(
        {
            "populations": {
                "output": {"size": 530, "bias_pa": 15, "noise": {}},
                "afferents": {"size": 11, "noise": {}},
                "units": {"size": 70, "neuron": {"model": "source"}},
            },
            "projections": [
                {"source": "afferents", "target": "output", "initial_pa": [-20, 30], "delay_ms": 3},
                {"source": "units", "target": "output", "initial_pa": [-2, 2], "delay_ms": 70},
                {"source": "units", "target": "afferents", "initial_pa": [-2, 2], "delay_ms": 0},
            ],
        }
    )
    return Network(graph, backend=backend).to(dtype)


def run_layers(network, threads, steps=401):
    """One trial in two chunks: its spikes, last state, and the gradients of all that went in."""
    generator = torch.Generator().manual_seed(1)
    inputs = {
        "afferents": 90 * torch.rand(1, 30 + steps, 11, generator=generator),
        "units": torch.poisson(torch.full((1, 30 + steps, 70), 0.2), generator),
    }
    leaves = [*(p for p in network.parameters() if p.requires_grad), inputs["afferents"]]
    leaves[-1].requires_grad_()
    keys, before = noise_keys(3, [0]), torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        state = network({k: v[:, :30] for k, v in inputs.items()}, noise_keys=keys).state
        rest = {name: values[:, 30:] for name, values in inputs.items()}
        activity = network(rest, state, noise_keys=keys, bin_steps=100, record=True)
        return listed(activity), activity.state, torch.autograd.grad(weighted_sum(activity), leaves)
    finally:
        torch.set_num_threads(before)


def test_threads_share_one_trial_and_change_nothing(monkeypatch):
    reference, shares = run_layers(layered_network("pure"), 1), []
    call = Kernel.__call__
    monkeypatch.setattr(
        Kernel,
        "__call__",
        lambda kernel, given: shares.append(given.get("parts")) or call(kernel, given),
    )
    alone, shared = (run_layers(layered_network("fused"), threads) for threads in (1, 3))
    assert {64: 2, 32: 3}[LANES] in shares
    assert len(reference[0]["output"]) > 1000
    assert alone[0] == shared[0] == reference[0]
    torch.testing.assert_close(shared[1:], alone[1:], rtol=0, atol=0)
    torch.testing.assert_close(shared[1:], reference[1:], rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("model", ["lif", "adexp", "cuba", "izhikevich", "cuneate"])
def test_a_long_silence_leaves_no_denormal_number(model):
    at_zero = {"rest_mv": 0, "reset_mv": 0, "threshold_mv": 20} if model == "lif" else {}
    populations = {
        "units": {"size": 2, "neuron": {"model": "source"}},
        "output": {"size": 20, "neuron": {"model": model, **at_zero}},
    }
    projections = [{"source": "units", "target": "output", "initial_pa": [-1, 1]}]
    network = Network(Graph.parse({"populations": populations, "projections": projections}))
    spikes = torch.zeros(1, 5000, 2)
    spikes[:, :5] = 1
    variables = network({"units": spikes}).state.variables.detach().abs()
    assert not ((variables > 0) & (variables < torch.finfo().tiny)).any()


def test_background_is_poisson_and_independent():
    keys = noise_keys(0, range(4))
    counts = torch.stack([background_counts(keys, t, slice(0, 200), 1.0) for t in range(500)])
    observed = np.bincount(counts.flatten().clamp(max=6))
    expected = np.append(stats.poisson.pmf(range(6), 1), stats.poisson.sf(5, 1)) * counts.numel()
    assert stats.chisquare(observed, expected).pvalue > 1e-3
    centred = counts - 1.0
    for axis in range(3):  # neighbouring steps, trials and neurons
        assert abs((centred * centred.roll(1, axis)).mean()) < 4 / counts.numel() ** 0.5


def test_copies_run_alike_and_share_nothing():
    network, inputs = looped_network(), drive()
    counts = network(inputs).counts["output"]
    counts.sum().backward()
    for twin in (copy.deepcopy(network), pickle.loads(pickle.dumps(network))):
        assert torch.equal(twin(inputs).counts["output"], counts)
        twin.offsets_pa["output"].data += 50
        assert torch.equal(network(inputs).counts["output"], counts)


def test_other_devices_take_the_pure_step():
    network = looped_network().to("meta")
    activity = network({"afferents": torch.zeros(2, 5, 11)}, noise_keys=noise_keys(0, range(2)))
    assert activity.counts["output"].device.type == activity.state.variables.device.type == "meta"


def test_wrong_shapes_are_refused_before_they_reach_a_kernel():
    network = looped_network()
    with pytest.raises(InputError, match=r"\[\[2, 204\].*needs \[\[3, 204\]"):
        network(drive(3), network.resting_state(2))
    with pytest.raises(InputError, match=r"\[batch, sample, 11\]"):
        network({"afferents": torch.zeros(1, 5, 12)})
    with pytest.raises(InputError, match="sample_of_step"):
        network(drive(), sample_of_step=torch.tensor([STEPS]))
    with pytest.raises(InputError, match="whole counts"):
        network({"units": torch.full((1, 5, 5), 0.5)})
