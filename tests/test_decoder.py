"""The contact decoder, against a dense step-by-step reading of the paper."""

import numpy as np
import pytest
import torch

from zoo.evaluation.localisation import match_contacts
from zoo.readouts import MapSettings, SomatotopicMap


@pytest.fixture(scope="module")
def skin_map():
    grid_mm, spacing_mm = MapSettings().grid_mm(np.array([[0, 0], [130, 130]]))
    skin_map = SomatotopicMap(len(grid_mm))
    skin_map.place(grid_mm, 1.4 * spacing_mm)
    return skin_map


def poisson_spikes(skin_map, presses, steps, peak_hz=25):
    """[step, neuron] for presses (first step, last step, x, y)."""
    rates_hz = np.zeros((steps, len(skin_map.positions_mm)))
    for start, stop, *place in presses:
        distance_mm = np.linalg.norm(skin_map.positions_mm.numpy() - place, axis=1)
        rates_hz[start:stop] += peak_hz * np.exp(
            -0.5 * (distance_mm / float(skin_map.sigma_mm)) ** 2
        )
    return np.random.default_rng(0).random(rates_hz.shape) < rates_hz / 1000


def decode(skin_map, spikes, cuts=(), multitouch=False):
    decoder = skin_map.decoder(multitouch=multitouch)
    ended = [
        c for chunk in np.split(spikes, cuts) for c in decoder.push(*chunk.nonzero(), len(chunk))
    ]
    return sorted(ended + decoder.touching)


def test_the_running_estimate_follows_the_papers_equations(skin_map):
    spikes = poisson_spikes(skin_map, [(100, 900, 40, 70), (900, 1500, 50, 75)], 1500)
    positions_mm = skin_map.positions_mm.double().numpy()
    activity_hz, average_mm, ones, start = np.zeros(len(positions_mm)), 0, 0, None
    for step, fired in enumerate(spikes):
        activity_hz = activity_hz * np.exp(-1 / 100) + 10 * fired
        if activity_hz.mean() > 0.02:
            start = start or step
            top = activity_hz >= np.quantile(activity_hz[activity_hz > 0], 0.9)
            barycentre_mm = activity_hz[top] @ positions_mm[top] / activity_hz[top].sum()
            average_mm, ones = 0.9975 * average_mm + barycentre_mm, 0.9975 * ones + 1
    decoder = skin_map.decoder()
    assert decoder.push(*spikes.nonzero(), len(spikes)) == []
    assert decoder.running_mm == [pytest.approx(average_mm / ones, abs=1e-9)]
    assert [contact[:3] for contact in decoder.touching] == [(0, start / 1000, 1.5)]


def test_a_contact_lies_at_the_windowed_barycentre_of_its_spikes(skin_map):
    spikes = poisson_spikes(skin_map, [(100, 900, 40, 70), (300, 400, 110, 20)], 900)
    (contact,) = decode(skin_map, spikes)
    counts, places_mm = (
        spikes[round(1000 * contact.start_s) :].sum(0),
        skin_map.positions_mm.numpy(),
    )
    away_mm = np.linalg.norm(places_mm - np.average(places_mm, 0, counts**2), axis=1)
    window = np.exp(-0.5 * (away_mm / (3 * float(skin_map.sigma_mm))) ** 2)
    assert contact[3:] == pytest.approx(np.average(places_mm, 0, counts * window), abs=1e-5)


def test_what_the_map_does_after_the_release_does_not_move_the_contact(skin_map):
    spikes = poisson_spikes(skin_map, [(100, 2000, 40, 70)], 3500)
    spikes |= poisson_spikes(skin_map, [(2000, 3000, 110, 20)], 3500, peak_hz=3)
    (contact,) = decode(skin_map, spikes)
    assert contact.end_s > 2.9
    assert contact[3:] == pytest.approx((40, 70), abs=1)


def live_course(skin_map, spikes, **options):
    """The live places after each 50 ms."""
    decoder, places = skin_map.decoder(**options), []
    for chunk in np.split(spikes, len(spikes) // 50):
        decoder.push(*chunk.nonzero(), len(chunk))
        places.append([contact[3:] for contact in decoder.live])
    return places


@pytest.mark.parametrize("multitouch", [False, True])
def test_the_live_position_follows_a_jump_and_a_slide(skin_map, multitouch):
    slide = [(3000 + 20 * k, 3020 + 20 * k, 100 - k, 40) for k in range(60)]  # 50 mm/s
    spikes = poisson_spikes(skin_map, [(0, 2000, 30, 90), (2000, 3000, 100, 40), *slide], 4200, 40)
    places = live_course(skin_map, spikes, multitouch=multitouch)
    assert places[39] == [pytest.approx((30, 90), abs=1)]
    assert places[43 + 2 * multitouch] == [pytest.approx((100, 40), abs=2)]
    for frame in range(64, 84):
        assert places[frame] == [pytest.approx((100 - 2.5 * (frame - 59), 40), abs=7)]


def test_a_second_touch_joins_one_that_slides(skin_map):
    slide = [(20 * k, 20 * k + 20, 20 + k / 2, 30) for k in range(100)]
    spikes = poisson_spikes(skin_map, [*slide, (1000, 2000, 90, 100)], 2000, 40)
    places = live_course(skin_map, spikes, multitouch=True)
    assert len(places[19]) == 1
    assert places[27] == [pytest.approx(each, abs=4) for each in [(55, 30), (90, 100)]]


def test_a_still_press_is_steady_and_one_setting_trades_that_for_speed(skin_map):
    spikes = poisson_spikes(skin_map, [(0, 4000, 40, 70), (4000, 5000, 70, 70)], 5000)
    quick, usual, slow = (
        np.array(live_course(skin_map, spikes, follow_ms=ms)[20:])[:, 0] for ms in (20, 40, 400)
    )
    # A plain 40 ms mean of these spikes would move by about 2 mm between frames.
    assert np.linalg.norm(np.diff(usual[:60], axis=0), axis=1).mean() < 0.3
    assert abs(quick[61, 0] - 70) < 3 and abs(usual[63, 0] - 70) < 3 < abs(slow[63, 0] - 70)


def test_the_exported_step_gives_the_live_position(skin_map):
    spikes = poisson_spikes(skin_map, [(50, 500, 30, 30), (500, 800, 90, 60)], 1700)
    counts = torch.from_numpy(spikes).double()[:, None]
    decoder, state = skin_map.decoder(), skin_map.resting_state(counts[0])
    for fired, own in zip(spikes, counts, strict=True):
        decoder.push(*fired[None].nonzero(), 1)
        estimate, state = skin_map.step(own, state)
        torch.testing.assert_close(estimate[0], decoder.as_exported(), equal_nan=True)
    assert not decoder.touching


def test_short_gaps_are_bridged_long_ones_split_and_blips_ignored(skin_map):
    presses = [(0, 500, 30, 30), (850, 1400, 30, 30), (2200, 2800, 90, 60), (3700, 3715, 10, 100)]
    first, second = decode(skin_map, poisson_spikes(skin_map, presses, 4500))
    assert first.start_s < 0.05 and 1.4 < first.end_s < 1.8
    assert (second.start_s, second.x_mm, second.y_mm) == pytest.approx((2.2, 90, 60), rel=0.03)


def test_multitouch_finds_each_contact_with_its_own_times(skin_map):
    presses = [(0, 3000, 20, 20), (500, 1500, 100, 30), (1000, 3000, 60, 100), (1100, 3000, 60, 65)]
    contacts = decode(skin_map, poisson_spikes(skin_map, presses, 3000), multitouch=True)
    assert len(contacts) == 4
    for contact, (start, _, *place) in zip(contacts, presses, strict=True):
        assert 0 <= contact.start_s - start / 1000 < 0.15
        assert (contact.x_mm, contact.y_mm) == pytest.approx(place, abs=2)
    assert contacts[1].end_s < 2.3 and contacts[0].end_s == 3


@pytest.mark.parametrize("multitouch", [False, True])
def test_chunks_change_nothing(skin_map, multitouch):
    spikes = poisson_spikes(skin_map, [(50, 700, 30, 30), (1900, 2500, 90, 60)], 2600)
    whole = decode(skin_map, spikes, multitouch=multitouch)
    cuts = np.sort(np.random.default_rng(0).integers(2600, size=300))
    assert len(whole) == 2
    assert decode(skin_map, spikes, cuts, multitouch) == whole


def test_matching_is_one_to_one_and_a_miss_lands_at_the_centre():
    true_mm, centre_mm = np.array([[0.0, 0], [4, 0], [90, 0]]), np.array([50.0, 50])
    estimated_mm, missed = match_contacts(true_mm, np.array([[1.0, 0], [-2, 0]]), centre_mm)
    assert estimated_mm.tolist() == [[-2, 0], [1, 0], [50, 50]]
    assert missed.tolist() == [False, False, True]


@pytest.mark.parametrize("corner_mm", [(30, 30), (400, 20), (100, 0)])
def test_the_map_covers_any_shape_of_skin(corner_mm):
    grid_mm, spacing_mm = MapSettings(neurons=400).grid_mm(np.array([(0, 0), corner_mm]) + 1000)
    assert 340 <= len(grid_mm) <= 400
    assert (grid_mm.min(0) <= 1000 - spacing_mm / 2).all()
    assert (grid_mm.max(0) >= np.add(corner_mm, 1000 + spacing_mm / 2)).all()
