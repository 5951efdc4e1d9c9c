"""Response times, against cases whose answer is known."""

import math

import numpy as np
import pytest

import zoo
from tests import test_decoder
from tests.test_decoder import poisson_spikes
from zoo.evaluation.localisation import Press, score_press
from zoo.evaluation.response import median_response, right_from_ms, step_response_ms

skin_map = test_decoder.skin_map  # the fixture


def test_an_answer_counts_once_it_stays_right():
    assert right_from_ms([True, False, True, True], 10) == 30
    assert right_from_ms([True], 10) == 10
    assert right_from_ms([True, False], 10) == math.inf
    assert median_response([10, math.nan, 30, math.inf]) == {"response_ms": 30}
    assert median_response([10, math.inf, math.inf]) == median_response([math.nan]) == {}


def test_a_contact_is_right_when_its_live_position_is(skin_map):
    def response_ms(*presses):
        spikes = {"output": np.stack(poisson_spikes(skin_map, presses, 2000).nonzero())}
        load = 1.0 * (np.arange(2000) >= 500)
        press = Press(0, np.array([[40.0, 70]]), load, 500, 0, spikes, None)
        timed, plain = (score_press(skin_map, press, timed=each) for each in (True, False))
        assert timed.estimated_mm.tolist() == plain.estimated_mm.tolist()
        return timed.response_ms

    assert 100 <= response_ms((500, 2000, 40, 70)) <= 200  # it takes 100 ms to confirm
    assert 500 < response_ms((500, 1000, 100, 20), (1000, 2000, 40, 70)) < 650
    assert response_ms((500, 2000, 100, 20)) == math.inf


def test_a_step_in_force_takes_as_long_as_the_readouts_kernel():
    model, times_ms = zoo.load_model("force/adexp.openhdemg"), []
    counts = np.zeros((12_000, 5))
    counts[6000::100] = 1
    truth = 1.0 * (np.arange(12_000) >= 9000) - (np.arange(12_000) == 4000)
    for tau_ms in (200, 400):
        model.readout.decay = math.exp(-50 / tau_ms)
        times_ms.append(step_response_ms(model, counts, 1000, truth[:, None]))
    assert times_ms[0] > 200 * math.log(10)
    assert times_ms[1] - times_ms[0] == pytest.approx(200 * math.log(10), abs=100)
    assert math.isnan(step_response_ms(model, counts, 1000, np.ones((12_000, 1))))
