"""Faults of hidden state and of copying that users of other libraries met, on every model.

Guarded elsewhere:
- a checkpoint loads strictly and gives its stored results (sinabs#14):
  test_registry.py, test_evaluate_repeats_the_cards_metrics
- a stream's memory stays flat (snntorch#328): test_live.py, test_a_stream_does_not_grow
"""

import copy
import gc
import itertools
import multiprocessing
import pickle
import weakref
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import zoo
from tests.tiny_models import BUNDLED_MODELS, GRADIENT_CONFIGS, drive, model, prediction, untrained
from zoo import InputError
from zoo.network import noise_keys

__all__ = ["model"]


def all_counts(activity):
    return torch.cat(list(activity.counts.values()), 2)


def after_a_backward_pass(model):
    inputs = {name: each.requires_grad_() for name, each in drive(model.network).items()}
    all_counts(model.network(inputs)).sum().backward()
    return model


@pytest.mark.parametrize("config", GRADIENT_CONFIGS)
def test_two_updates_need_no_reset(config):
    """snntorch#250: the last batch's graph was carried on, and the next backward pass failed."""
    through_time = {"model.learning.rule": "bptt"} if config.startswith("skin/") else {}
    model, batches = untrained(config, **through_time)
    optimiser = model.configure_optimizers()
    for batch in (batches[0], batches[-1]):
        before = torch.nn.utils.parameters_to_vector(model.parameters())
        optimiser.zero_grad()
        model.training_step(batch, 0).backward()
        optimiser.step()
        assert (torch.nn.utils.parameters_to_vector(model.parameters()) - before).abs().max() > 0
    copy.deepcopy(model)  # refused if it still held a part of a graph


def test_a_result_does_not_depend_on_what_ran_before(model):
    """spikingjelly#420: without a reset, the membranes carried on from the last batch."""
    first = prediction(model, seed=1)
    assert prediction(model, seed=2) != first
    assert prediction(model, seed=1) == first


def test_each_trial_gets_its_own_result_in_batches_of_any_size(model):
    """sinabs#43: state was tied to the batch size, and refilled from randomly picked trials."""
    network, inputs = model.network, drive(model.network, batch=8)

    def run(trials):
        chosen = {name: values[trials] for name, values in inputs.items()}
        activity = network(chosen, noise_keys=noise_keys(0, trials), bin_steps=1)
        return torch.cat([all_counts(activity).flatten(1), activity.state.variables], 1)

    eight, three = run([*range(8)]), run([6, 2, 5])
    alone = torch.cat([run([trial]) for trial in range(8)])
    assert len(alone.unique(dim=0)) == 8
    assert torch.equal(eight, alone)
    assert torch.equal(three, alone[[6, 2, 5]])
    with pytest.raises(InputError, match=r"shapes \[\[3, \d+\].*needs \[\[8, \d+\]"):
        network(inputs, network.resting_state(3))


def test_recomputing_or_cutting_a_run_changes_neither_spikes_nor_gradients(model):
    """spikingjelly#629: under activation checkpointing the membranes advanced twice."""
    network, keys = model.network, noise_keys(0, [0, 1])
    ((name, values),) = drive(network).items()
    wanted = [values.requires_grad_(), *(p for p in network.parameters() if p.requires_grad)]

    def run(cuts, call):
        state, pieces = None, []
        for chunk in values.tensor_split(cuts, 1):
            activity = call({name: chunk}, state, noise_keys=keys, bin_steps=1)
            state, pieces = activity.state, [*pieces, all_counts(activity)]
        counts = torch.cat(pieces, 1)
        return counts, *torch.autograd.grad(counts.sum(), wanted)

    def recomputed(*arguments, **options):
        return checkpoint(network, *arguments, use_reentrant=False, **options)

    counts, *gradients = run([], network)
    assert counts.any() and gradients[0].any()
    for cuts, call in (([], recomputed), ([1, 1, 4, 27], network), ([19], recomputed)):
        found, *theirs = run(cuts, call)
        assert torch.equal(found, counts)
        for ours, expected in zip(theirs, gradients, strict=True):
            torch.testing.assert_close(ours, expected, rtol=0, atol=1e-4 * expected.abs().max())


def test_a_deleted_model_is_freed():
    """snntorch#328: every layer that was ever made stayed in a global list."""
    references = {}
    for name in BUNDLED_MODELS:
        model = after_a_backward_pass(zoo.load(name))
        prediction(model)
        references[name] = [*map(weakref.ref, (model, model.network, *model.parameters()))]
    del model
    gc.collect()
    assert [name for name, own in references.items() if any(r() is not None for r in own)] == []


@pytest.mark.slow
def test_live_tensors_stay_flat_over_10_000_steps():
    """snntorch#328: memory grew without bound."""
    networks = [zoo.load(name).network.requires_grad_(False) for name in BUNDLED_MODELS]
    states, marks = dict.fromkeys(networks), []
    for chunks in (1, 100):
        for network, _ in itertools.product(networks, range(chunks)):
            inputs, keys = drive(network, batch=1, steps=100), noise_keys(0, [0])
            states[network] = network(inputs, states[network], noise_keys=keys, record=True).state
        gc.collect()
        marks.append(sorted(x.numel() for x in gc.get_objects() if type(x) is torch.Tensor))
    assert marks[1] == marks[0]


def test_weights_go_from_one_backend_to_another(model):
    """sinabs#14: the fast backend's weights had other keys, and did not load in the plain one."""
    network, inputs = model.network, drive(model.network, steps=12)
    shapes, counts = {name: each.shape for name, each in model.state_dict().items()}, []
    for network.backend in ("fused", "pure"):
        model.load_state_dict(copy.deepcopy(model.state_dict()), strict=True)
        counts.append(all_counts(network(inputs, bin_steps=1)))
        assert {name: each.shape for name, each in model.state_dict().items()} == shapes
    assert counts[0].any()
    assert torch.equal(*counts)


def test_copies_give_the_same_results_and_share_no_storage(model):
    """snntorch#420, norse#414: a closure and a generated class could not be pickled."""
    expected = prediction(after_a_backward_pass(model))
    models = [model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))]
    assert all(prediction(twin) == expected for twin in models[1:])
    addresses = [{x.data_ptr() for x in m.state_dict().values() if x.numel()} for m in models]
    assert all(a.isdisjoint(b) for a, b in itertools.combinations(addresses, 2))


@pytest.mark.slow
def test_a_spawned_process_gives_the_same_results():
    """snntorch#420, norse#414: what cannot be pickled cannot reach a worker or a second GPU."""
    models = [after_a_backward_pass(zoo.load(name)) for name in BUNDLED_MODELS]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        assert list(worker.map(prediction, models)) == list(map(prediction, models))


def test_a_model_and_a_seed_give_the_same_spikes_at_any_thread_count(model):
    network, threads, results = model.network, torch.get_num_threads(), []
    try:
        for count in (1, 2, 3):
            torch.set_num_threads(count)
            batch = network(drive(network, 5), noise_keys=noise_keys(3, range(5)), bin_steps=1)
            results.append((prediction(model), all_counts(batch).detach().numpy().tobytes()))
    finally:
        torch.set_num_threads(threads)
    assert results[0] == results[1] == results[2]
