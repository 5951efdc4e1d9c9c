"""The board's driver against a strict fake of samna. No silicon is involved."""

import numpy as np
import pytest

from tests.fake_samna import FakeSamna
from tests.netlists import netlist, neuron, spike_counts, trains
from zoo import InputError
from zoo.dynapse import Board, Emulator, Events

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
)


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


def by_time(events):
    return sorted(zip(events.time_us.tolist(), events.unit.tolist(), strict=True))


def test_the_board_gives_the_spikes_of_the_chip_behind_it(board):
    first = trains(100, 25)
    # A late first spike, a gap longer than an interval can be, and no input at all.
    late_us = first.time_us + 900_000 + 2_000_000 * (first.time_us > 500_000)
    trials = [first, Events(late_us, first.unit, 5_000_000), trains(0), first]
    direct = quiet_chip()
    direct.configure(WIRED)
    board.configure(WIRED)
    found = board.play(trials)
    assert set(found[0].unit) == {0, 1, 2, 3, 4}
    assert list(map(by_time, found)) == list(map(by_time, direct.play(trials)))


def test_nothing_of_an_earlier_netlist_remains(board):
    other = netlist([neuron(0, (3, 2, 8), [(0, 1, "AMPA")] * 3)], efficacy=0.3)
    for wired in (WIRED, other, WIRED):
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


def test_a_failed_opening_closes_the_device(samna):
    samna.fail_on = "get_source_node"
    with pytest.raises(RuntimeError):
        Board(samna)
    assert not samna.is_open


def test_a_missing_device_and_a_faulty_netlist_are_refused(board):
    with pytest.raises(InputError, match="no free device 0: samna found 0"):
        Board(FakeSamna(quiet_chip(), devices=0))
    with pytest.raises(InputError, match="reserved"):
        board.configure(netlist([neuron(0, (0, 0, 0))]))
