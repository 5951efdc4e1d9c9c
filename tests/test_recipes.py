"""The optimiser and the disturbances on which the recommended configs rely."""

import numpy as np
import pytest
import torch

import datamodules
import zoo
from tests import labelled
from zoo.config import load_config
from zoo.encoders.linear import LinearEncoding
from zoo.learning.augmentation import WindowLearning, disturbed, random_windows, thinned
from zoo.learning.soap import Soap


def drawing():
    return torch.Generator().manual_seed(0)


def fitted(optimiser_type, inputs, targets):
    weights = torch.zeros(inputs.shape[1], targets.shape[1], requires_grad=True)
    optimiser = optimiser_type([weights], lr=0.1)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 300)
    for _ in range(300):
        optimiser.zero_grad()
        (inputs @ weights - targets).square().mean().backward()
        optimiser.step()
        schedule.step()
    return weights.detach()


def test_soap_finds_the_least_squares_of_correlated_inputs_where_adam_does_not():
    inputs = torch.randn(200, 1) + 0.03 * torch.randn(200, 12)
    targets = inputs @ torch.randn(12, 3)
    exact = torch.linalg.lstsq(inputs, targets).solution
    misses = [(fitted(each, inputs, targets) - exact).norm() for each in (Soap, torch.optim.Adam)]
    assert misses[0] < 0.05 * exact.norm() < misses[1]


def test_soap_leaves_the_weights_of_a_silent_input_alone():
    inputs = torch.randn(50, 4) * torch.tensor([1, 1, 0, 1])
    weights = fitted(Soap, inputs, inputs @ torch.ones(4, 3))
    torch.testing.assert_close(weights[:, 0], torch.tensor([1.0, 1, 0, 1]), atol=0.01, rtol=0)
    assert not fitted(Soap, 0 * inputs, torch.ones(50, 3)).any()


@pytest.mark.parametrize("turn", [0.3, 2.0])
def test_a_turned_ring_keeps_an_electrodes_power_among_neighbours(turn):
    quiet = {"gain_spread": 0, "input_noise": 0, "channel_dropout": 0}
    learning = WindowLearning(ring_turn_channels=turn, **quiet)
    one_electrode = torch.eye(32)[16].expand(4000, 1, 1, 32)
    power = disturbed(one_electrode, 4000, slice(None), learning, drawing())[:, 0, 0].square()
    torch.testing.assert_close(power.sum(1), torch.ones(4000))
    assert (power > 1e-9).sum(1).max() == 2
    assert (power @ torch.arange(32.0)).std() == pytest.approx(turn, rel=0.15)


@pytest.mark.parametrize("in_a_bin", [0.5, 30.0])
def test_the_stated_share_of_events_is_lost_however_the_batch_is_shared(in_a_bin):
    counts = torch.poisson(torch.full((40, 100, 8), in_a_bin))
    left = thinned(counts, 40, slice(None), 0.2, drawing())
    assert left.min() >= 0 and left.sum() / counts.sum() == pytest.approx(0.8, abs=0.01)
    assert torch.equal(thinned(counts[30:], 40, slice(30, 40), 0.2, drawing()), left[30:])


def test_a_stretched_window_runs_at_its_own_speed_and_never_reads_padding():
    lengths = torch.tensor([50_000, 90]).repeat(1000)
    times = random_windows(lengths, 201, 0, drawing(), stretch=0.05)
    assert (times.diff() >= 0).all() and times[1::2].max() == 89
    assert ((times[::2, -1] - times[::2, 0]) / 200).std() == pytest.approx(0.05, rel=0.15)


def test_some_windows_begin_where_their_trial_does():
    times = random_windows(torch.full((2000,), 5000), 50, 3, drawing(), 0, 0.05, from_start=0.25)
    assert (times[:, 3] == 0).double().mean() == pytest.approx(0.25, abs=0.03)


def test_updates_that_the_trainers_limit_overrules_are_named(tmp_path, caplog):
    config = load_config("general/classifier", {"trainer.max_epochs": 3})
    (tmp_path / "mine.yaml").write_text(config.as_yaml())
    data = datamodules.from_arrays(**labelled.tones())
    zoo.build(tmp_path / "mine.yaml", data, overrides={"updates": 9, "trainer.max_epochs": None})
    assert "no effect" not in caplog.text
    zoo.build(tmp_path / "mine.yaml", data, overrides={"updates": 9})
    assert "`updates` has no effect" in caplog.text


@pytest.mark.parametrize(("rate", "dropout"), [(0.05, 0.01), (0.5, 0.12)])
def test_sparse_trials_lose_fewer_of_their_events(rate, dropout):
    counts = np.random.default_rng(0).poisson(rate, (30, 50, 6))
    data = datamodules.from_arrays(signals=counts, rate_hz=40, labels=np.arange(30) % 2)
    assert zoo.build("general/classifier", data).settings.learning.event_dropout == dropout


def test_a_channel_that_few_presses_move_gets_a_lower_knee():
    rare = torch.where(torch.arange(1000) < 40, 5.0, 0.04)  # its RMS is 1
    signals = torch.stack([rare, torch.tensor([1.0, -1]).repeat(500), torch.zeros(1000)], 1)
    encoder = LinearEncoding(follows_median=True).build(3)
    encoder.fit([signals], torch.zeros(3))
    assert encoder.scale.tolist() == pytest.approx([0.2, 1, np.inf], rel=0.01)


def test_a_fine_tuned_armband_is_turned_less_and_other_sensors_not_at_all():
    def turn(channels):
        data = datamodules.from_arrays(**labelled.tones(channels=channels))
        task = zoo.build("general/classifier", data, init="general/classifier.myo_readings")
        return task.settings.learning.ring_turn_channels

    assert (turn(8), turn(5)) == (0.5, 0)
