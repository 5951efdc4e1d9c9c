"""The board's driver against a strict fake of samna. No silicon is involved."""

import copy
import dataclasses
from collections import Counter

import numpy as np
import pytest

from tests.fake_samna import FakeSamna, device
from tests.netlists import netlist, neuron, spike_counts, trains
from zoo import InputError
from zoo.dynapse import Board, Emulator, Events
from zoo.dynapse.biases import Biases
from zoo.dynapse.stimuli import board_time_us

# Every chip, every direction of route and every synapse type, not in the order of the addresses.
WIRED = netlist(
    [
        neuron(0, (3, 2, 7), [(0, 1, "NMDA")] * 9 + [(3, 9, "GABA_A")], [(0, 2), (1, 8), (2, 1)]),
        neuron(1, (0, 1, 3), [(2, 7, "AMPA")] * 14 + [(3, 9, "GABA_B")] * 2, [(3, 1)]),
        neuron(2, (1, 3, 4), [(2, 7, "NMDA")] * 12),
        neuron(3, (2, 0, 8), [(2, 7, "NMDA")] * 6 + [(0, 1, "AMPA")] * 4),
        neuron(4, (3, 0, 2), [(1, 3, "NMDA")] * 20),
    ],
    [(0, 1), (3, 9)],
    circuit="measured",
)
OTHER = netlist([neuron(0, (3, 2, 8), [(0, 1, "AMPA")] * 3)], efficacy=0.3, circuit="measured")


def quiet_chip():
    return Emulator(5, noise_seed=None)


@pytest.fixture
def samna():
    return FakeSamna(quiet_chip())


@pytest.fixture
def board(samna):
    with Board(samna, sleep=samna.sleep) as opened:
        yield opened
    assert not (samna.is_open or samna.playing or samna.recording)


def assert_same_spikes(found, expected):
    """To within the marker's own latency. Only a spike at the very end may fall either side."""
    for unit in range(5):
        ours, theirs = (x.time_us[x.unit == unit] for x in (found, expected))
        theirs = theirs[theirs < expected.duration_us - 2000]
        assert 0 <= len(ours) - len(theirs) <= 1
        np.testing.assert_allclose(ours[: len(theirs)], theirs, atol=200)


@pytest.mark.parametrize("lag_us", [0, 43_210])
def test_the_board_gives_the_spikes_of_the_chip_behind_it_whatever_its_lag(lag_us, board, samna):
    first, samna.lag_us = trains(100, 25), lag_us
    # A late first spike, a gap longer than an interval can be, and no input at all.
    late_us = first.time_us + 900_000 + 2_000_000 * (first.time_us > 500_000)
    trials = [first, Events(late_us, first.unit, 5_000_000), trains(0), first]
    direct = quiet_chip()
    direct.configure(WIRED)
    board.configure(WIRED)
    found = board.play(trials)
    assert set(found[0].unit) == {0, 1, 2, 3, 4}
    for ours, theirs in zip(found, direct.play(trials), strict=True):
        assert_same_spikes(ours, theirs)


def test_a_marker_that_stays_silent_is_named(board, samna, caplog):
    samna.lag_us = 300_000
    spike_counts(board, WIRED, trains(100))
    assert "marker neuron" in caplog.text


def test_trials_are_packed_a_stimulus_is_reused_and_the_time_is_as_counted(board, samna):
    brisk, trials = dataclasses.replace(WIRED, settling_us=100_000), [trains(100, 25)] * 5
    board.configure(brisk)
    before_us = samna.clock_us
    board.play(trials)
    assert samna.clock_us - before_us == board_time_us(brisk, trials) == 5 * 1_100_000 + 20_000
    board.play(trials)
    assert samna.calls["preload_stimulus"] == 1
    board.play(trials[:4])
    assert samna.calls["preload_stimulus"] == 2


def test_dummy_events_go_to_every_core_with_a_tag_that_nothing_hears(board, samna):
    spike_counts(board, OTHER, Events(np.array([2_000_000]), np.array([0]), 3_000_000))
    (events,) = samna.stimuli
    dummies = [each for each in events if each.core_mask == 15]
    assert len(dummies) == len(events) - 2 > 4  # all but the marker and the spike
    assert {each.target_chip for each in events} == {3}
    assert not {each.neuron_id for each in dummies} & {0, 1, events[1].neuron_id}


def test_only_what_changed_is_written(board, samna):
    def writes(wired):
        samna.calls.clear()
        board.configure(wired)
        return dict(samna.calls - Counter(get_dynapse1_api=9))

    assert writes(WIRED)["apply_configuration"] == 1
    assert writes(WIRED) == {}
    changed = dataclasses.replace(WIRED, biases=copy.deepcopy(WIRED.biases))
    changed.biases.set_current(14, "IF_DC_P", 77.0)
    assert writes(changed) == {"update_single_parameter": 1}
    rewired = dataclasses.replace(changed, cam_types=changed.cam_types[:, ::-1])
    assert writes(rewired) == {"apply_configuration": 1}
    np.testing.assert_array_equal(samna.biases.codes[14], changed.biases.codes[14])


def test_an_overloaded_core_is_silenced_at_once(board, samna):
    cells = [neuron(k, (0, 1, k), [(0, 1, "NMDA")] * 8) for k in range(256)]
    assert spike_counts(board, netlist(cells, circuit="measured"), trains(100)).sum() > 10_000
    before_us = samna.clock_us
    with pytest.raises(InputError, match=r"chip 0 core 1 is saturated.*silenced"):
        spike_counts(board, netlist(cells, circuit="measured"), trains(400, duration_s=3))
    assert samna.clock_us - before_us <= 700_000
    assert samna.biases.records() == Biases().records() and not samna.is_open


def test_a_board_is_chosen_by_its_serial_number_or_its_place_among_its_kind():
    devices = [device("9", "Davis 346"), device("07"), device("33"), device("20")]
    samna = FakeSamna(quiet_chip(), devices)
    for choice, expected in (({"serial_number": "20"}, "20"), ({"device": 1}, "33"), ({}, "07")):
        with Board(samna, **choice) as board:
            assert list(samna.opened) == [board.serial_number] == [expected]
    with pytest.raises(InputError, match=r"no free board 9: .*Davis 346 9, Dynapse1DevKit 07"):
        Board(samna, serial_number="9")
    assert not samna.is_open


def test_another_version_of_samna_is_warned_of(samna, caplog):
    Board(samna).close()
    assert not caplog.text
    samna.__version__ = "0.170.1"
    Board(samna).close()
    assert "written for samna 0.17, and this is 0.170.1" in caplog.text


@pytest.mark.parametrize("brings_biases", [True, False])
def test_nothing_of_an_earlier_netlist_remains(brings_biases, board, samna):
    samna.configuration_brings_biases = brings_biases
    for wired in (WIRED, OTHER, WIRED):
        expected = spike_counts(quiet_chip(), wired, trains(100))
        assert expected.all()
        np.testing.assert_array_equal(spike_counts(board, wired, trains(100)), expected)


def test_a_trial_too_long_for_the_generator_is_played_in_pieces(board, samna):
    stimulus = trains(100, 25, duration_s=180)
    found = spike_counts(board, WIRED, stimulus)
    assert len(samna.stimuli) == 2
    np.testing.assert_allclose(found, spike_counts(quiet_chip(), WIRED, stimulus), atol=2)


@pytest.mark.parametrize("call", ["apply_configuration", "preload_stimulus", "get_events"])
def test_an_error_closes_the_device(call, board, samna):
    samna.fail_on = call
    with pytest.raises(RuntimeError, match="the link broke"):
        spike_counts(board, WIRED, trains(100))
    assert not (samna.is_open or samna.recording)
    with pytest.raises(InputError, match="the board is closed"):
        board.configure(WIRED)


def test_an_interrupt_stops_the_stimulus_and_closes_the_device(samna):
    def sleep(seconds):
        if samna.playing:
            samna.sleep(0.1)
            raise KeyboardInterrupt
        samna.sleep(seconds)

    with pytest.raises(KeyboardInterrupt):
        spike_counts(Board(samna, sleep=sleep), WIRED, trains(100))
    assert not (samna.is_open or samna.playing)
    assert samna.biases.records() == Biases().records()


def test_a_failed_opening_closes_the_device(samna):
    samna.fail_on = "get_source_node"
    with pytest.raises(RuntimeError):
        Board(samna)
    assert not samna.is_open


def test_a_missing_device_and_a_faulty_netlist_are_refused(board):
    with pytest.raises(InputError, match=r"no free device 0: samna found 0.*lsusb.*udev"):
        Board(FakeSamna(quiet_chip(), devices=[]))
    with pytest.raises(InputError, match="reserved"):
        board.configure(netlist([neuron(0, (0, 0, 0))]))
