"""Faults in training that users of other libraries reported, tried on every bundled config."""

import functools
import json

import lightning
import pytest
import torch
from torch.utils.data import DataLoader

import zoo
from tests.children import processes
from tests.tiny_models import CONFIGS
from tests.tiny_runs import TINY, uneven_files
from zoo.config import load_config
from zoo.registry import CHECKPOINTS
from zoo.training import fit, prepare
from zoo.wiring import data_for_model, open_data

# The cuneate network learns by a local rule, without gradients or a loss.
WITH_GRADIENTS = [name for name in CONFIGS if not name.startswith("cuneate/")]
SHIPPED = [record for record in zoo.list_models() if record.sha256]
FIRST_RATES_HZ = 0.1, 150  # the bands that the docstring of Graph states
OTHER_FIRST_RATES_HZ = {
    ("skin/sc_bio_efficient", "output"): (0.01, 0.1),
    ("general/classifier_xylo", "afferents"): (380, 4 * 380),  # 1 to 4 of its 15 spikes a sample
    # It has 16 steps a sample, of which a neuron should fire in 0.1 to 50 %.
    ("general/regressor", "afferents"): (0.016 * 380, 8 * 380),
    ("general/regressor", "output"): (0.016 * 380, 8 * 380),
}

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def tiny_run(name, last_checkpoint=None, **overrides):
    quiet = {"trainer.enable_progress_bar": False, "trainer.limit_val_batches": 0}
    config = load_config(name, TINY[name.split("/")[0]] | quiet | overrides)
    data = open_data(config.family, config.data)
    return prepare(config, data, last_checkpoint), data


def train_on(model, batches):
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True)
    trainer.fit(model.train(), DataLoader(batches, batch_size=None))
    return model.eval()


def weights(model):
    return torch.cat([each.detach().flatten() for each in model.network.weights_pa.values()])


@pytest.mark.parametrize("config", CONFIGS)
def test_a_new_checkpoint_is_plain_data_and_training_resumes_from_it(config, tmp_path):
    """Peer fault 7: a checkpoint holds a pickled object, and so fails to load safely."""
    path, short = tmp_path / "last.ckpt", {"trainer.limit_train_batches": 1}
    first = fit(*tiny_run(config, path, **short, **{"trainer.max_epochs": 1}))
    stored = torch.load(path, weights_only=True)["hyper_parameters"]
    assert json.loads(json.dumps(stored)) == stored == first.hparams
    second = fit(*tiny_run(config, path, **short, **{"trainer.max_epochs": 2}), resume=True)
    assert torch.load(path, weights_only=True)["global_step"] == 2
    assert not torch.equal(weights(second), weights(first))


@pytest.mark.slow
@pytest.mark.parametrize("record", SHIPPED, ids=lambda record: record.name)
@pytest.mark.filterwarnings("ignore")  # plain Lightning's advice
def test_a_shipped_checkpoint_is_plain_data_and_trains_on(record, real_data):
    """Peer fault 7, for the zoo's own checkpoints."""
    stored = torch.load(CHECKPOINTS / f"{record.name}.ckpt", weights_only=True)["hyper_parameters"]
    assert json.loads(json.dumps(stored)) == stored
    if not record.simulated:
        real_data(record.data)
    model = zoo.load(record.name)
    fewer = {"data.simulator.presses": 5} if record.data == "forearm_sim" else {}
    before, batch = weights(model), next(iter(data_for_model(model, fewer).train_dataloader()))
    assert 0 < (weights(train_on(model, [batch])) - before).norm() < 0.5 * before.norm()


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return uneven_files(tmp_path_factory.mktemp("data"))


def recorded_run(config, overrides, number):
    """Each update's gradients, the history and the final weights, for a total batch of 6."""
    trainer = {"max_epochs": 2, "devices": number, "enable_progress_bar": False}
    config = load_config(config, overrides | {"trainer": trainer, "data.batch_size": 6 // number})
    data = open_data(config.family, config.data)
    run, gradients = prepare(config, data), []

    def record(optimiser):
        type(run.model).on_before_optimizer_step(run.model, optimiser)
        learning = [(n, p) for n, p in run.model.named_parameters() if p.requires_grad]
        gradients.append({n: 0 * p.detach() if p.grad is None else 1 * p.grad for n, p in learning})
        # One rounding error may move a spike, and runs then part. So they are held together:
        # all take the same small step, which is not down the gradient.
        for _, parameter in learning:
            parameter.grad = None
            parameter.data += 0.05 * torch.arange(parameter.numel()).sin().reshape_as(parameter)

    run.model.on_before_optimizer_step = record
    weights = fit(run, data).state_dict()
    return {"gradients": gradients, "history": run.recorder.history, "weights": weights}


SKIN = {"model.map.neurons": 64, "model.learning.press_ms": 300, "model.snapshot_ms": 300}
# These two make an update depend on the other processes' spikes, and on their trials.
SKIN |= {"model.optimisation.activity_decay_gain": 5, "model.learning.superposed_fraction": 0.5}
BPTT = SKIN | {"model.learning.rule": "bptt"}
CASES = {
    "skin": ("presses.h5", SKIN),
    "texture": ("tones.npz", {}),
    "general": ("tones.npz", {}),
    "force": (None, TINY["force"]),
}


@pytest.mark.parametrize(
    ("config", "file", "overrides", "number"),
    [
        *(
            (pytest.param if name == "skin/sf_dir" else slow)(
                name, *CASES[name.split("/")[0]], 2, id=name
            )
            for name in WITH_GRADIENTS
        ),
        slow("skin/sf_dir", "presses.h5", BPTT, 2, id="bptt"),
        slow("skin/accurate", "snapshots.npz", SKIN, 3, id="three processes, snapshots"),
        slow("skin/combined", "snapshots.npz", BPTT, 3, id="three processes, bptt round a loop"),
    ],
)
def test_processes_have_the_gradients_and_metrics_of_one_at_the_same_total_batch(
    config, file, overrides, number, files, tmp_path
):
    """Peer fault 10: on several devices a model fails, or learns something else.

    That they write one checkpoint is tested in test_distributed.py.
    """
    overrides = overrides | ({"data.path": str(files / file)} if file else {})
    alone = recorded_run(config, overrides, 1)
    processes(
        number, lambda r: torch.save(recorded_run(config, overrides, number), tmp_path / f"{r}")
    )
    first, *others = (torch.load(tmp_path / f"{rank}") for rank in range(number))
    for other in others:
        torch.testing.assert_close(other, first, rtol=0, atol=0)
    for ours, expected in zip(first["gradients"], alone["gradients"], strict=True):
        for name, gradient in expected.items():
            scale = float(gradient.abs().max())
            torch.testing.assert_close(ours[name], gradient, rtol=0, atol=1e-4 * scale)
    torch.testing.assert_close(first["weights"], alone["weights"])
    assert all(any(g.any() for g in step.values()) for step in alone["gradients"])
    assert any(name.startswith("val/") for name in alone["history"][-1])
    assert first["history"] == [pytest.approx(epoch, rel=1e-5) for epoch in alone["history"]]


@pytest.mark.parametrize("config", CONFIGS)
def test_every_population_starts_in_the_band_and_every_weight_has_a_gradient(config):
    """Peer fault 17: a layer starts silent or saturated, and the network never learns."""
    # Two steps, because the texture readout starts at zero and so passes no error in the first.
    full_map = {"model.map.neurons": 1024} if config.startswith("skin/") else {}
    two_steps = {"trainer.max_epochs": 1, "trainer.limit_train_batches": 2, "data.batch_size": 4}
    run, data = tiny_run(config, **two_steps, **full_map)
    reached = set()
    for name, parameter in run.model.named_parameters():
        if parameter.requires_grad:
            parameter.register_hook(lambda g, name=name: reached.add(name) if g.any() else None)
    fit(run, data)
    for name in run.model.network.graph.populations:
        if name != "units":  # the force family's input
            least_hz, most_hz = OTHER_FIRST_RATES_HZ.get((config, name), FIRST_RATES_HZ)
            assert least_hz < run.recorder.history[0][f"rate_hz/{name}"] < most_hz
    assert reached == {name for name, each in run.model.named_parameters() if each.requires_grad}
    assert bool(reached) == (config in WITH_GRADIENTS)


@pytest.mark.slow
@pytest.mark.parametrize("config", [each for each in WITH_GRADIENTS if "force/" not in each])
@pytest.mark.filterwarnings("ignore")  # plain Lightning's advice
def test_one_batch_is_overfitted(config):
    """Peer fault 17: a network never learns."""
    run, data = tiny_run(config)
    batch = next(iter(data.train_dataloader()))

    def error():
        value = run.model.evaluate([batch])[run.model.monitor]
        return 1 - value if run.model.higher_is_better else value

    before = error()
    train_on(run.model, [batch] * 60)
    assert error() < before / 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_one_batch_of_force_is_fitted_closer_than_by_ridge_regression():
    """Peer fault 17. A few units do not determine the force, so a closed-form fit is the bar."""
    run, data = tiny_run("force/adexp")
    batch = next(iter(data.train_dataloader()))
    before = run.model.evaluate([batch])
    after = train_on(run.model, [batch] * 300).evaluate([batch])
    assert after["rmse_pct_mvc"] < after["ridge_rmse"] < before["rmse_pct_mvc"] / 2


@pytest.mark.parametrize(
    ("config", "state"),
    [
        (pytest.param if name == "skin/sc_bio" else slow)(name, state)
        for name in WITH_GRADIENTS
        for state in ("silent", "saturated")
    ],
)
def test_a_silent_or_saturated_population_is_named(config, state, caplog):
    """Peer fault 17: a layer's input falls to zero, and nothing says so."""
    name = list(load_config(config).model["network"]["populations"])[1]
    huge = 32_000 if "xylo" in config else 1e4  # its neurons fire many times in a step
    bias = {f"model.network.populations.{name}.bias_pa": -huge if state == "silent" else huge}
    if (config, state) == ("general/classifier", "silent"):  # its neurons rebound from inhibition
        bias = {f"model.network.populations.{name}.neuron": {"model": "adlif", "threshold": 1e5}}
    fit(*tiny_run(config, **bias, **{"trainer.max_epochs": 2, "trainer.limit_train_batches": 1}))
    assert caplog.text.count(f"population '{name}' is {state}") == 1
