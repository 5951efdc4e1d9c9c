"""The layers of `zoo.nn`: against snnTorch, against PyTorch's own containers, and in use."""

import copy
import math
import pickle

import pytest
import snntorch.surrogate
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.utils import parametrizations, prune

import zoo
from tests.layers import MODELS, assert_alike, chain, output_and_gradients, spikes

sizes, batches, steps = st.integers(1, 75), st.integers(1, 6), st.integers(1, 140)
few = settings(max_examples=6, deadline=None)


def current(*shape, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=dtype) + 0.3


@pytest.mark.parametrize("reset", ["zero", "subtract"])
@pytest.mark.parametrize("tau_synapse_ms", [0, 3])
@few
@given(batches, steps, sizes)
def test_lif_gives_snntorchs_spikes_and_gradients(reset, tau_synapse_ms, batch, time, size):
    # With this slope, snnTorch's fast sigmoid is ours.
    options = {"spike_grad": snntorch.surrogate.fast_sigmoid(2), "reset_mechanism": "none"}
    decays = [math.exp(-1 / tau_ms) for tau_ms in (tau_synapse_ms, 20) if tau_ms]
    cell = (snntorch.Synaptic if tau_synapse_ms else snntorch.Leaky)(*decays, **options)
    x, expected = current(batch, time, size).requires_grad_(), []
    state = [torch.zeros(batch, size)] * len(decays)
    for now in x.unbind(1):
        fired, *state = cell(now, *state)
        # Its own reset comes a step later, after the decay. Ours is done for it here.
        state[-1] = state[-1] - fired.detach() * (state[-1] if reset == "zero" else 1)
        expected.append(fired)
    layer = zoo.nn.LIF(size, tau_synapse_ms=tau_synapse_ms, reset=reset, surrogate_width=0.5)
    ours, theirs = layer(x), torch.stack(expected, 1)
    assert torch.equal(ours, theirs)
    assert_alike(*(torch.autograd.grad(each.sum(), x) for each in (ours, theirs)), 1e-5)


@few
@given(batches, steps, sizes)
def test_lif_is_snntorchs_leaky_as_it_comes(batch, time, size):
    cell, x = snntorch.Leaky(math.exp(-1 / 20), reset_mechanism="zero"), current(batch, time, size)
    expected = torch.stack([cell(now)[0] for now in x.unbind(1)], 1)
    assert torch.equal(zoo.nn.LIF(size)(x), expected)
    assert torch.equal(zoo.nn.LIF(size, surrogate=snntorch.surrogate.atan())(x), expected)


def test_adlif_follows_its_equations():
    x, layer = 9 * current(2, 90, 5, dtype=torch.float64), zoo.nn.AdLIF(5, a=7, b=11)
    alpha, beta, v, w, expected = math.exp(-1 / 5), math.exp(-1 / 50), 0, 0, []
    for now in x.unbind(1):
        v = alpha * v + (1 - alpha) * (now - w)
        expected.append(s := (v > 1).double())
        v = v * (1 - s)
        w = beta * w + (1 - beta) * (7 * v + 11 * s)
    assert torch.equal(layer(x), torch.stack(expected, 1))


def test_an_integrators_gradients_are_finite_differences():
    layer = zoo.nn.LI(3, tau_ms=[2, 5, 30], tau_synapse_ms=3, learn=["tau_ms"]).double()

    def voltages(x, shift):
        return torch.func.functional_call(layer, {"constants.tau_ms_shift": shift}, (x,))

    given = current(2, 7, 3, dtype=torch.float64), torch.full((3,), 0.1, dtype=torch.float64)
    assert torch.autograd.gradcheck(voltages, [each.requires_grad_() for each in given])


@pytest.mark.parametrize("shape", ["fast_sigmoid", "arctan", "triangle", "box"])
def test_each_surrogate_integrates_to_one_spike(shape):
    x = torch.linspace(-100, 100, 200_001)[None, None].double().requires_grad_()
    zoo.nn.LIF(x.shape[2], surrogate=shape, surrogate_width=0.2)(x).sum().backward()
    assert x.grad.sum() * 0.001 == pytest.approx(1, abs=0.01)


CHAINS = [(model, model in ("AdLIF", "Izhikevich"), model != "AdExp") for model in MODELS]
EACH_CHAIN = pytest.mark.parametrize(("model", "recurrent", "delays"), CHAINS)


@EACH_CHAIN
@few
@given(st.tuples(sizes, sizes, sizes), st.integers(2, 6), steps)
def test_fused_is_plain_pytorch_on_the_pure_step(model, recurrent, delays, widths, batch, time):
    net, x = chain(model, widths, recurrent, delays), spikes(batch, time, widths[0]).double()
    fused = output_and_gradients(net, net, x.requires_grad_())
    for layer in net:
        layer.backend = "pure"
    assert_alike(fused, output_and_gradients(net, nn.Sequential(*net), x), 1e-7)


@EACH_CHAIN
def test_a_chain_is_one_graph_in_which_all_fires_and_learns(model, recurrent, delays, monkeypatch):
    net, x = chain(model, (5, 37, 33), recurrent, delays), spikes(3, 70, 5).double()
    one_by_one = output_and_gradients(net, nn.Sequential(*net), x.requires_grad_())
    assert 0.02 < net[: 4 + 2 * delays](x).mean() < 0.9
    assert all(each.any() for each in one_by_one)
    monkeypatch.setattr(torch.nn.functional, "linear", None)
    assert_alike(output_and_gradients(net, net, x), one_by_one)


@pytest.mark.parametrize("model", ["LIF", "AdLIF"])
@few
@given(st.tuples(sizes, sizes, sizes), steps, st.lists(st.integers(0, 140), max_size=3))
def test_chunks_with_state_give_what_one_call_gives(model, widths, time, cuts):
    net, x = chain(model, widths, model == "AdLIF", True), spikes(3, time, widths[0]).double()

    def in_chunks(x):
        state, outputs = None, []
        for chunk in x.tensor_split(sorted(cuts), 1):
            output, state = net.run(chunk, state)
            outputs.append(output)
        return torch.cat(outputs, 1)

    chunked, whole = (output_and_gradients(net, f, x.requires_grad_()) for f in (in_chunks, net))
    assert torch.equal(chunked[0], whole[0])
    assert_alike(chunked, whole)


def small():
    torch.manual_seed(0)
    lif = zoo.nn.LIF(9, recurrent=True, threshold=0.5, learn=["tau_ms"])
    return zoo.nn.Sequential(nn.Linear(6, 9), lif, zoo.nn.Count())


def test_count_carries_its_sum_and_a_state_survives_a_new_hook():
    net, x = small(), spikes(2, 50, 6)
    whole = net(x)
    assert whole.any()
    assert torch.equal(whole, net[:2](x).sum(1))
    _, state = net.run(x[:, :20])
    seen = []
    net[1].register_forward_hook(lambda _, __, output: seen.append(output.shape))
    assert torch.equal(net.run(x[:, 20:], state)[0], whole)
    assert seen == [(2, 30, 9)]


def test_a_delay_shifts_each_channel_and_learns_the_shift():
    x, wanted = spikes(4, 200, 3).float(), zoo.nn.Delay(3, [0, 4, 9], learn=False)
    assert torch.equal(wanted(x)[:, 4:, 1], x[:, :-4, 1])
    learner, smooth = zoo.nn.Delay(3, 6, max_delay_ms=12), zoo.nn.LI(3, 8, tau_synapse_ms=8)
    optimiser = torch.optim.Adam(learner.parameters(), 0.02)
    for _ in range(100):
        optimiser.zero_grad()
        (smooth(learner(x)) - smooth(wanted(x))).square().mean().backward()
        optimiser.step()
    assert learner.delay_ms.round().tolist() == [0, 4, 9]


def test_a_time_constant_is_learned_and_stays_valid():
    x, layer = 0.25 + 0.1 * current(8, 100, 4), zoo.nn.LIF(4, 20, learn=["tau_ms"])
    wanted, optimiser = zoo.nn.LIF(4, 4)(x).sum(1), torch.optim.Adam(layer.parameters(), 0.03)
    for _ in range(150):
        optimiser.zero_grad()
        (layer(x).sum(1) - wanted).square().mean().backward()
        optimiser.step()
    assert layer.tau_ms.tolist() == pytest.approx([4] * 4, rel=0.15)
    layer.constants.tau_ms_shift.data -= 1e9
    assert layer.tau_ms.tolist() == pytest.approx([0.1] * 4)
    assert torch.autograd.grad(layer(x).sum(), [*layer.parameters()])[0].all()


def test_after_a_convolution_on_input_that_is_not_contiguous():
    convolution, layer = nn.Conv1d(3, 10, 5), zoo.nn.LIF(10)
    x = convolution(current(2, 3, 40)).transpose(1, 2)
    assert not x.is_contiguous()
    assert torch.equal(layer(x), layer(x.contiguous()))
    assert torch.equal(layer(x.unflatten(2, (2, 5))), layer(x).unflatten(2, (2, 5)))
    layer(x).sum().backward()
    assert convolution.weight.grad.all()


@pytest.mark.slow
def test_under_torch_compile():
    net, x = nn.Sequential(nn.Tanh(), small(), nn.Linear(9, 2)), current(2, 30, 6)
    compiled = torch.compile(net, backend="aot_eager")
    assert_alike(output_and_gradients(net, compiled, x), output_and_gradients(net, net, x), 1e-6)


def test_copies_and_state_dicts():
    net, x = small(), spikes(2, 40, 6)
    net[1].constants.tau_ms_shift.data -= 2
    expected, fresh = net(x), small()
    assert not torch.equal(fresh(x), expected)
    fresh.load_state_dict(net.state_dict())
    for twin in (fresh, copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert torch.equal(twin(x), expected)
    assert net.bfloat16()(x).dtype == torch.bfloat16


def test_pruning_and_parametrisations_hold_through_training():
    net, x = small(), spikes(2, 40, 6)
    prune.l1_unstructured(net[1], "recurrent_weight", 0.5)
    parametrizations.weight_norm(net[0])
    optimiser = torch.optim.SGD(net.parameters(), 1e-4)
    for call in (net, lambda x: net.run(x)[0]):
        optimiser.zero_grad()
        call(x).sum().backward()
        assert all(each.grad.any() for each in net.parameters())
        assert not (net[1].recurrent_weight_orig.grad * (1 - net[1].recurrent_weight_mask)).any()
        optimiser.step()
    assert torch.equal(net(x), nn.Sequential(*net)(x.float()))


def test_in_the_workers_of_a_data_loader():
    layer, trials = zoo.nn.LIF(300), current(4, 700, 300)
    expected = layer(trials)  # so the threads are running before the fork
    loader = torch.utils.data.DataLoader(
        trials, 2, num_workers=1, collate_fn=nn.Sequential(Stack(), layer)
    )
    assert torch.equal(torch.cat(list(loader)), expected)


class Stack(nn.Module):
    forward = staticmethod(torch.stack)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: zoo.nn.LIF(3)(torch.zeros(5, 3)), r"takes \[batch, time, 3\], not \[5, 3\]"),
        (lambda: zoo.nn.LIF(3, tau_ms=[1, 2]), "3 neurons, but 2 values of tau_ms"),
        (lambda: zoo.nn.LIF(2, tau_ms=[1, -2]), "tau_ms: input should be greater than 0"),
        (lambda: zoo.nn.LIF(3, learn=["tau"]), "'tau' cannot be learned.*tau_ms"),
        (lambda: zoo.nn.LIF(3, learn=["tau_synapse_ms"]), "must start above 0"),
        (lambda: zoo.nn.AdLIF(3, tau_w=4), "unknown key 'tau_w'"),
        (lambda: zoo.nn.LI(3, recurrent=True), "never spikes"),
        (lambda: zoo.nn.Delay(3, 30, max_delay_ms=10), "from 0 to max_delay_ms"),
        (lambda: setattr(zoo.nn.LIF(3), "tau_ms", 5), "set when the layer is made"),
        (lambda: zoo.nn.LIF(3)(torch.full((1, 2, 3), math.nan)), "NaN"),
        (lambda: small().run(spikes(2, 5, 6), small().run(spikes(3, 5, 6))[1]), r"state \[2, 2, 9"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(zoo.InputError, match=message):
        mistake()
