"""A skin's resting level is found and followed, in files, streams and ONNX alike."""

import numpy as np
import pytest
import torch

import zoo
from datamodules.skin.readers import read_presses
from datamodules.skin.simulator import ForearmSimulator
from tests.cases import SKIN
from zoo.export import onnx_file

CLEAN = read_presses(SKIN / "clean.csv").trial(0)
OFFSETS = np.random.default_rng(0).uniform(-0.01, 0.01, 21)


@pytest.fixture(scope="module")
def model():
    return zoo.load_model("skin/sf_dir.forearm_sim")


def places_mm(model, signals, **options):
    return np.array(model.predict(signals, 100, **options))[:, 3:]


@pytest.mark.parametrize(
    "name",
    ["skin/sf_dir.forearm_sim", pytest.param("skin/sf_dir.ortone2026", marks=pytest.mark.slow)],
)
def test_real_presses_keep_their_places_under_offsets_and_drift(name, real_data):
    real_data("ortone2026")
    model, signals = zoo.load_model(name), read_presses(real_data("forearm-presses"), 100).trial(0)
    unchanged, ramp = places_mm(model, signals), np.linspace(0, 1, len(signals))[:, None]
    for drift in (0.005, OFFSETS, 0.01 * ramp, ramp * OFFSETS):
        moved_mm = np.linalg.norm(places_mm(model, signals + drift) - unchanged, axis=1)
        assert len(moved_mm) == 13 and (moved_mm < 2).sum() >= 12


def test_real_presses_keep_their_places_whatever_the_noise(model, real_data):
    signals = read_presses(real_data("forearm-presses"), 100).trial(0)
    first, *others = (places_mm(model, signals, seed=seed) for seed in range(4))
    assert min((np.linalg.norm(each - first, axis=1) < 3).sum() for each in others) >= 12


def test_a_fixed_rest_takes_an_offset_for_a_press(model):
    assert len(places_mm(model, CLEAN + OFFSETS, rest="fixed")) == 1


@pytest.mark.parametrize("drift_nm", [0, 0.01])
def test_a_press_held_for_a_minute_is_one_contact(model, drift_nm):
    presses = ForearmSimulator(presses=2, duration_s=70, hold_s=(60, 60), seed=5).simulate()
    for trial in range(2):
        ramp = np.linspace(0, drift_nm, 7000)[:, None]
        (contact,) = model.predict(presses.trial(trial) + ramp, 100)
        assert contact.start_s < 1 and 60 < contact.end_s < 63


def test_a_recording_may_begin_in_a_press(model):
    pressed = np.concatenate([CLEAN[60:], CLEAN]) + OFFSETS / 2
    found = places_mm(model, pressed, noise=False)
    assert len(found) == 4
    np.testing.assert_allclose(found[1:], places_mm(model, CLEAN, noise=False)[[1, 0, 1]], atol=1)


def test_an_offset_that_looks_like_a_press_is_named_and_can_be_taken_for_rest(model, caplog):
    signals = CLEAN + 0.1 * np.eye(21)[5]
    assert len(places_mm(model, signals)) == 1
    assert "never at its resting level" in caplog.text
    np.testing.assert_allclose(
        places_mm(model, signals, rest="start"), places_mm(model, CLEAN), atol=1
    )


def drifting():
    """With a flat start, a creep that lets go at once, and a drift."""
    signals = np.concatenate([CLEAN[:130], *[CLEAN[:30]] * 4, CLEAN]) + OFFSETS
    signals += np.linspace(0, 0.002, len(signals))[:, None]
    signals[60:210, 4] += 0.006
    return signals.astype(np.float32)


def test_the_kernel_is_the_pure_step(model):
    rule, signals = (
        model.profile.rest,
        torch.from_numpy(
            np.stack([drifting(), drifting()[::-1], np.roll(drifting(), -60, 0)])
        ).double(),
    )
    state = {
        name: torch.zeros(3, 21 if name in ("rest", "previous") else 1).double()
        for name in ("rest", "previous", "peak", "pressed", "started")
    }
    drifts = []
    for sample in signals.unbind(1):
        drift, state = rule.step(sample, state, 100)
        drifts.append(drift)
    quick, _ = rule.run(signals, None, 100, "follow")
    torch.testing.assert_close(quick, signals - torch.stack(drifts, 1), rtol=0, atol=1e-12)


def test_streams_and_onnx_follow_as_predict_does(model):
    signals, cuts = drifting(), [0, 1, 7, 7, 115, 300]
    stream = model.stream(100)
    for chunk in np.split(signals, cuts):
        stream.push(chunk)
    assert stream.contacts == model.predict(signals, 100) and len(stream.contacts) == 3
    session = onnx_file.open_session(onnx_file.build(model, 100, {}))
    estimate, spikes = onnx_file.run_in_chunks(session, signals[None, :450], cuts)
    agreement, gap_mm = onnx_file.compare(model, 100, signals[:450], estimate[0], spikes[0])
    assert agreement.ours > 500 and agreement.shared_fraction > 0.999 and gap_mm < 0.01
