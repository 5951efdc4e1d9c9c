"""Models of any neuron deploy: with constants and delays of their own, and integrators."""

import json

import numpy as np
import pytest
import torch

import zoo
from tests import labelled
from tests.netlists import IDEAL
from tests.test_live_force import FIRST, QUICK
from zoo import InputError
from zoo.dynapse import Emulator, lower
from zoo.dynapse.chip_network import ChipNetwork
from zoo.dynapse.lowering import slowed
from zoo.network import Graph, Network

ADLIF = {"model": "adlif", "ranges": {"tau_ms": [2, 10], "a": [0, 10]}, "learn": ["tau_ms", "b"]}
AFFERENT = {"capacitance_pf": 5, "leak_ns": 2.5, "refractory_ms": 0, "tau_ex_ms": 2, "tau_in_ms": 2}


def graph(first, hidden=ADLIF):
    delayed = {"delay_ms": 0, "max_delay_ms": 4, "initial_pa": [-2, 3]}
    return {
        "populations": {
            "afferents": first,
            "hidden": {"size": 32, "neuron": hidden},
            "output": {"size": 6, "neuron": {"model": "li", "tau_ms": 3}},
        },
        "projections": [
            {"source": "afferents", "target": "hidden", **delayed},
            {"source": "hidden", "target": "output", "delay_ms": 0, "initial_pa": [-0.3, 0.3]},
        ],
    }


def network(hidden=ADLIF):
    return Network(Graph.parse(graph({"size": 40, "neuron": {"model": "source"}}, hidden)))


INPUT = {"afferents": torch.rand(2, 300, 40, generator=torch.Generator().manual_seed(0)) < 0.1}


def test_an_integrator_hears_the_chips_spikes_and_passes_its_error_back():
    made = network({"model": "leaky", "threshold": 30})
    chip = ChipNetwork(made, Emulator(1), lower(made).netlist())
    counts = chip(INPUT, bin_steps=1).counts
    assert counts["hidden"].sum() > 100

    spikes = counts["hidden"].clone().requires_grad_()
    weights = made.weights_pa["hidden->output"].detach().requires_grad_()
    ages = torch.arange(300)[:, None] - torch.arange(300)
    voltages = torch.exp(-ages.clamp(min=0) / 3).tril() @ spikes @ weights
    torch.testing.assert_close(counts["output"], voltages)
    errors = torch.randn_like(voltages)
    voltages.backward(errors)
    torch.testing.assert_close(chip.pass_back({"output": errors})["hidden"], spikes.grad)
    found = chip.weights_pa["hidden->output"].grad
    torch.testing.assert_close(found, weights.grad, rtol=1e-3, atol=1e-4)


def test_a_slowed_network_keeps_its_spikes_with_its_own_constants_and_delays():
    made = network()
    expected = made(INPUT, bin_steps=1).counts["hidden"]
    assert expected.sum() > 100
    assert torch.equal(slowed(made, 4)(INPUT, bin_steps=1).counts["hidden"], expected)


@pytest.mark.parametrize("direct", [False, True])
def test_a_direct_projection_is_lowered_by_the_charge_that_it_brings(direct):
    """The neuron's synapse has 8 ms, so a weight that passes it brings 8 times the charge."""
    weights_pa = [32, 64] if direct else [4, 8]
    link = {"source": "afferents", "target": "cells", "direct": direct, "initial_pa": weights_pa}
    populations = {"afferents": {"size": 40, "neuron": {"model": "source"}}, "cells": {"size": 8}}
    made = Network(Graph.parse({"populations": populations, "projections": [link]}))
    chip = ChipNetwork(made, Emulator(settings=IDEAL), lower(made).netlist())
    expected, found = (float(each(INPUT).counts["cells"].detach().sum()) for each in (made, chip))
    assert expected > 100 and found == pytest.approx(expected, rel=0.25)


def test_neurons_with_their_own_constants_are_lowered_by_their_data_or_with_a_warning(caplog):
    made = network({"model": "leaky", "threshold": [30, 90] * 16})
    with torch.no_grad():
        made.weights_pa["afferents->hidden"].abs_()
    counts = made(INPUT, bin_steps=20).counts
    windows_hz = {name: 50 * each.detach().flatten(0, 1).numpy() for name, each in counts.items()}

    def ratio(run):
        low, high = run(INPUT).counts["hidden"].detach().view(-1, 2).sum(0).tolist()
        return high / low

    def on_chip(**data):
        return ChipNetwork(made, Emulator(settings=IDEAL), lower(made, **data).netlist())

    assert 0.1 < ratio(made) < 0.4 and 0.1 < ratio(on_chip(windows_hz=windows_hz)) < 0.4
    assert "median" not in caplog.text
    assert ratio(on_chip()) > 0.8
    assert "hidden: each neuron has its own threshold" in caplog.text


def test_a_network_whose_input_never_spikes_is_told_what_to_change():
    populations = {"afferents": {"size": 3, "neuron": {"model": "li"}}, "b": {"size": 2}}
    with pytest.raises(InputError, match=r"'afferents' takes the input and never spikes.*Give it"):
        lower(Network(Graph.parse({"populations": populations})), ["afferents"])


@pytest.mark.slow
def test_a_decoder_of_raw_emg_deploys_and_predicts(somatozoo, tmp_path):
    np.savez(data := tmp_path / "emg.npz", **FIRST)
    zoo.train("force/live", data, out=tmp_path / "run", overrides=QUICK)
    short = "--deploy.retraining.updates", 2, "--deploy.tuning.updates", 2
    somatozoo("deploy", tmp_path / "run", "--out", out := tmp_path / "chip", *short)
    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics["chip_after"]["rmse_pct_mvc"] < 1.3 * metrics["float"]["rmse_pct_mvc"]
    rows = zoo.load_model(out).predict(FIRST["emg"], FIRST["emg_rate_hz"])
    assert np.ptp([row.force_pct_mvc for row in rows]) > 0.5 * np.ptp(FIRST["force_pct_mvc"])


@pytest.mark.slow
def test_an_adaptive_regressor_of_a_fast_signal_is_retrained_for_the_chip(somatozoo, tmp_path):
    model = {
        "encoder": {"kind": "adapting", "slow_afferents": 32, "rapid_afferents": 16, "gain": 60},
        "network": graph({"neuron": AFFERENT | {"surrogate_width_mv": 10}, "bias_pa": 30}),
        "readout": {"kind": "traces", "populations": ["output"], "gain": 8},
        "optimisation": {"learning_rate": 0.05, "offset_learning_rate": 0.05},
    }
    config, data, run, out = (tmp_path / n for n in ("a.yaml", "a.npz", "run", "chip"))
    config.write_text(
        json.dumps(
            {"family": "regressor", "updates": 120, "model": model, "data": {"batch_size": 16}}
        )
    )
    np.savez(data, **labelled.pushes() | {"rate_hz": 2000})
    somatozoo("train", "--config", config, "--data.path", data, "--out", run)
    said = somatozoo(
        "deploy",
        run,
        "--out",
        out,
        "--deploy.retraining.updates",
        60,
        "--deploy.tuning.updates",
        10,
    ).err
    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics["slowdown"] > 1 and "cannot follow a live one" in said
    rmse = {stage: metrics[stage]["rmse"] for stage in ("float", "lowered", "chip_after")}
    assert rmse["chip_after"] < 0.7 * rmse["lowered"]
    assert rmse["chip_after"] < 0.4 * metrics["without_chip"]
    assert metrics["single_steps"]["dropped delays and adaptation"] > rmse["float"]
    # The stored deployment runs as slowly, and with the readout that was tuned to it.
    found = json.loads(somatozoo("evaluate", out, "--json").out)["rmse"]
    assert found == pytest.approx(rmse["chip_after"], rel=0.1)
    assert not torch.equal(zoo.load(out).readout.weights, zoo.load(run).readout.weights)
