"""The encoder, the count rule and the rest of the training method, against their equations."""

import numpy as np
import pytest
import torch
from scipy import stats

from zoo.encoders import LogEncoding, SampleHold
from zoo.learning.augmentation import superpose
from zoo.learning.count_rule import count_rule_loss, poisson_error
from zoo.learning.health import diagnose
from zoo.learning.optimisation import AdaptiveRate, Optimisation
from zoo.network import Graph, Network
from zoo.network.quantisation import quantise


def test_log_encoder():
    encoder = LogEncoding().build(channels=2, seed=0)
    ramp = torch.linspace(0, 1, 1001)[1:, None]
    encoder.fit([torch.cat([4 * ramp, -2 * ramp]).expand(-1, 2)], baseline=torch.zeros(2))
    assert encoder.u == pytest.approx(46.27068, abs=1e-5)
    assert encoder.scale.tolist() == pytest.approx([3.96, 3.96, 1.98, 1.98])
    assert encoder(torch.tensor([3.96, -1.98])).tolist() == pytest.approx([50, 15, 15, 50])
    positive = LogEncoding(parts="positive").build(channels=2, seed=0)
    assert positive(torch.tensor([1.0, -1.0])).tolist() == pytest.approx([50, 15])


@pytest.mark.parametrize("rate_hz", [100, 30, 380, 2048])
def test_each_step_sees_the_newest_sample_however_the_stream_is_cut(rate_hz):
    hold = SampleHold(rate_hz, dt_ms=1.0)
    pieces = [start + hold.sample_of_step(1, after=start) for start in range(rate_hz)]
    assert torch.cat(pieces).tolist() == [step * rate_hz // 1000 for step in range(1000)]


def test_poisson_error():
    counts, target = np.meshgrid(np.arange(25.0), [1e-9, 0.2, 0.65, 0.75, 3.3, 8.0, 15.1])
    expected = stats.poisson.cdf(counts, target) - 0.5
    expected[counts == stats.poisson.median(target)] = 0
    np.testing.assert_allclose(
        poisson_error(torch.tensor(counts), torch.tensor(target)), expected, atol=1e-7
    )


def looped_network():
    graph = {
        "populations": {"a": {"size": 3}, "i": {"size": 2}, "o": {"size": 4}},
        "projections": [
            {"source": "a", "target": "o", "initial_pa": [-9, 9]},
            {"source": "o", "target": "i", "initial_pa": [0, 9], "sign": "excitatory"},
            {"source": "i", "target": "o", "initial_pa": [-9, 0], "sign": "inhibitory"},
        ],
    }
    return Network(Graph.parse(graph))


def test_the_count_rule_is_the_papers_sum_over_windows():
    network, generator = looped_network(), np.random.default_rng(0)
    y = {name: generator.poisson(1, (6, size)) for name, size in network.layout.sizes.items()}
    w = {name: each.detach().numpy() for name, each in network.weights_pa.items()}
    tau = {name: np.where(each > 0, 8, 4) for name, each in w.items()}
    slope = {name: np.where(each > 0, 0.002, 0.0002) for name, each in y.items()}
    error = {"o": generator.normal(size=(6, 4))}
    for hidden in "ai":
        name = f"{hidden}->o"
        error[hidden] = np.einsum("tj,ij,ij,tj->ti", slope["o"], tau[name], w[name], error["o"])

    counts = {name: torch.tensor(each).float() for name, each in y.items()}
    count_rule_loss(
        network, "o", counts, {"o": torch.tensor(error["o"]).float()}, {}, 0.1
    ).backward()
    for name, weights in network.weights_pa.items():
        i, j = name.split("->")
        expected = tau[name] * np.einsum("tj,ti,tj->ij", slope[j], y[i] + 0.1, error[j])
        np.testing.assert_allclose(weights.grad, expected, rtol=1e-3)
    for j, offsets in network.offsets_pa.items():
        np.testing.assert_allclose(offsets.grad, (slope[j] * error[j]).sum(0), rtol=1e-3)


def test_adaptive_rate_is_linear_between_its_bounds():
    rate = AdaptiveRate(min_factor=0.2, min_improvement=0.01, max_improvement=0.05)
    factors = [rate.factor([100, error]) for error in (120, 99, 97, 95, 10)]
    assert factors == pytest.approx([0.2, 0.2, 0.6, 1, 1])


def test_decay_grows_with_the_targets_activity():
    network = looped_network()
    before = {name: each.detach().clone() for name, each in network.weights_pa.items()}
    settings = Optimisation(schedule="constant", weight_decay=0.01, activity_decay_gain=4)
    groups = settings.build(network, network).param_groups
    settings.decay(network, {"o": torch.tensor(0.0), "i": torch.tensor(50.0)}, groups)
    torch.testing.assert_close(network.weights_pa["a->o"].data, 0.97 * before["a->o"])
    torch.testing.assert_close(network.weights_pa["o->i"].data, 0.95 * before["o->i"])


@pytest.mark.parametrize("bits", [1, 2, 3, 6, 12])
@pytest.mark.parametrize("signed", [False, True])
def test_quantisation(bits, signed):
    weights = 20 * torch.randn(40, 200, generator=torch.Generator().manual_seed(0))
    weights = (weights if signed else -weights.abs()).requires_grad_()
    rounded = quantise(weights, bits)
    assert 2 <= len(rounded.unique()) <= 2**bits
    assert (rounded * weights >= 0).all()
    assert (rounded - weights).square().mean().sqrt() < 2.5 * 20 / 2**bits
    assert (torch.autograd.grad(rounded.sum(), weights)[0] == 1).all()


def test_silent_and_saturated_populations_are_named():
    warnings = diagnose(looped_network().graph, {"a": 20.0, "i": 450.0, "o": 0.0})
    assert list(warnings) == ["i", "o"]
    assert "'i' is saturated" in warnings["i"] and "'o' is silent" in warnings["o"]


def test_superposed_trials_are_sums_of_the_presses_that_they_name():
    trials, rest = 40, torch.tensor([5.0, -3.0])
    positions_mm = torch.rand(trials, 1, 2, generator=torch.Generator().manual_seed(0))
    load = (torch.arange(6) > torch.arange(trials)[:, None] % 4).float()
    # A linear skin whose two channels read the position, times the load.
    batch = {
        "signals": rest + load[..., None] * positions_mm,
        "load": load,
        "positions_mm": positions_mm,
        "trial": torch.arange(trials),
    }
    made = superpose(batch, rest, most_contacts=4, fraction=0.5)
    expected = rest + made["load"] @ made["positions_mm"].nan_to_num()
    torch.testing.assert_close(made["signals"], expected)
    contacts = made["positions_mm"][..., 0].isfinite().sum(1)
    assert set(contacts.tolist()) == {1, 2, 3, 4}
    assert 10 < (contacts == 1).sum() < 30
    assert torch.equal(made["load"].amax(1).sum(1), contacts.float())
