"""Bias files, netlist files, and each limit of the validator."""

import json
import re

import numpy as np
import pytest

from tests.netlists import netlist, neuron, record
from zoo import InputError
from zoo.dynapse import read_biases, read_netlist, validate, write_biases, write_netlist
from zoo.dynapse.biases import NAMES, Biases
from zoo.dynapse.power import Energies, power_uw

INPUT = (0, 1, "AMPA")


@pytest.mark.parametrize("name", ["parameters.txt", "FS_EXC_parameters.json"])
def test_real_bias_files_survive_both_formats_byte_for_byte(name, real_data, tmp_path):
    source = real_data("dynapse-measurements") / name
    other = tmp_path / ("other.json" if name.endswith(".txt") else "other.txt")
    write_biases(other, read_biases(source))
    write_biases(tmp_path / name, read_biases(other))
    assert (tmp_path / name).read_bytes() == source.read_bytes()


def test_bias_currents_match_inis_example_and_are_set_to_the_nearest_code():
    biases = Biases()
    biases.codes[5, NAMES.index("IF_DC_P")] = 4, 103
    assert round(100 * biases.current_pa("IF_DC_P")[5]) == 2019608  # in units of 10 fA
    for current_pa in np.geomspace(2, 2e7, 50):
        biases.set_current(0, "IF_DC_P", current_pa)
        assert biases.current_pa("IF_DC_P")[0] == pytest.approx(current_pa, rel=0.02)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_bias_file_is_read_as_windows_saves_it(encoding, tmp_path):
    biases = netlist([]).biases
    write_biases(tmp_path / "b.txt", biases)
    text = (tmp_path / "b.txt").read_text().replace(",", ", ").replace("\n", "\r\n\r\n")
    (tmp_path / "b.txt").write_bytes(text.encode(encoding))
    assert read_biases(tmp_path / "b.txt").records() == biases.records()


@pytest.mark.parametrize(
    ("first_line", "message"),
    [
        ("", "1 are missing; the first is IF_AHTAU_N of chip 0 core 0"),
        ("C0c0:(IF_AHTAU_N,80,4)", "coarse value must be 0 to 7, not 80"),
        ("C0c0:(IF_AHTAU_N,4,256)", "fine value must be 0 to 255"),
        ("C4c0:(IF_AHTAU_N,4,80)", "chip must be 0 to 3"),
        ("C0c0:(IF_AHTAU,4,80)", "Did you mean 'IF_AHTAU_N'"),
        ("C0c1:(IF_AHTAU_N,4,80)", "listed twice"),
        ("set_bias('IF_AHTAU_N', 80, 4)", "line 1 is not of the form"),
    ],
)
def test_a_faulty_bias_file_is_refused(first_line, message, tmp_path):
    path = tmp_path / "b.txt"
    write_biases(path, Biases())
    path.write_text("\n".join([first_line, *path.read_text().splitlines()[1:]]))
    with pytest.raises(InputError, match=rf"b\.txt: .*{message}"):
        read_biases(path)


@pytest.mark.parametrize(("circuit", "version"), [("nominal", 1), ("measured", 2)])
def test_a_netlist_is_written_as_it_was_given(circuit, version, tmp_path):
    neurons = [
        neuron(0, (1, 2, 7), [INPUT, INPUT, (0, 1, "GABA_B")], [(0, 0b1000), (1, 0b0001)]),
        neuron(1, (0, 3, 255), [(2, 7, "NMDA"), (2, 7, "GABA_A")]),
    ]
    assert write_netlist(tmp_path, netlist(neurons, circuit=circuit)) == []
    written = json.loads((tmp_path / "netlist.json").read_text())
    assert written["neurons"] == neurons
    assert (written["format_version"], written.get("circuit", "nominal")) == (version, circuit)
    assert read_netlist(tmp_path).circuit == circuit
    assert written["inputs"][0]["routes"] == [{"chip": 1, "core_mask": 0b0100}]
    assert written["calibrated"] is False
    assert len((tmp_path / "biases.txt").read_text().splitlines()) == 400
    biases = read_biases(tmp_path / "biases.txt").records()
    assert read_netlist(tmp_path).biases.records() == biases == written["biases"]


BROKEN = {
    "65 CAM entries; the limit is 64": [neuron(0, (0, 0, 5), [INPUT] * 65)],
    "routed to 4 chips; the limit is 3": [neuron(0, (1, 0, 5), [], [(c, 1) for c in range(4)])],
    "two routes lead to chip 0": [neuron(0, (0, 0, 5), [], [(0, 1), (0, 2)])],
    "'core_mask' must be a whole number, 1 to 15": [neuron(0, (0, 0, 5), [], [(0, 16)])],
    "'chip' must be a whole number, 0 to 3": [neuron(0, (4, 0, 5))],
    "'core' must be a whole number, 0 to 3": [neuron(0, (0, 0, 5), [(4, 1, "AMPA")])],
    "'neuron' must be a whole number, 0 to 255": [neuron(0, (0, 0, 256))],
    "no synapse type 'GABA'": [neuron(0, (0, 0, 5), [(0, 1, "GABA")])],
    "neuron 0 of core 0, which is reserved": [neuron(0, (2, 0, 0))],
    "are on one neuron": [neuron(0, (0, 0, 5)), neuron(1, (0, 0, 5))],
    "'cells' 0 is listed twice": [neuron(0, (0, 0, 5)), neuron(0, (0, 0, 6))],
    # Across synapse types, which INI's own check misses.
    "tag aliasing: 'cells' 0 and 'cells' 1 both reach chip 0 core 1": [
        neuron(0, (0, 0, 5), [], [(0, 2)]),
        neuron(1, (1, 0, 5), [], [(0, 2)]),
        neuron(2, (0, 1, 9), [(0, 5, "AMPA"), (0, 5, "GABA_B")]),
    ],
    "tag aliasing: 'inputs' 0 and 'cells' 0": [
        neuron(0, (2, 0, 1), [], [(0, 2)]),
        neuron(1, (0, 1, 9), [INPUT]),
    ],
}


@pytest.mark.parametrize("message", BROKEN)
def test_a_broken_limit_is_neither_read_nor_written(message, tmp_path):
    (tmp_path / "n.json").write_text(json.dumps(record(BROKEN[message])))
    with pytest.raises(InputError, match=rf"n\.json: .*{re.escape(message)}"):
        read_netlist(tmp_path / "n.json")
    with pytest.raises(InputError, match=re.escape(message)):
        write_netlist(tmp_path / "out", netlist(BROKEN[message]))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("inputs", "message"),
    [([(0, 0)], "spike generator 0 of core 0"), ([(1, 3), (1, 3)], "on one spike generator")],
)
def test_generators_are_checked_too(inputs, message):
    with pytest.raises(InputError, match=message):
        validate(netlist([neuron(0, (0, 0, 5))], inputs))


@pytest.mark.parametrize(
    ("neurons", "message"),
    [
        ([neuron(0, (0, 0, 5), [INPUT]), neuron(1, (2, 0, 5), [INPUT])], "drive chips 0, 2"),
        ([neuron(0, (2, 0, 5), [], [(3, 1)])], "can hang the chips"),
        ([neuron(0, (0, 0, 5), [(3, 3, "NMDA")])], "nothing with that tag is routed there"),
    ],
)
def test_a_doubtful_limit_is_a_warning(neurons, message, tmp_path):
    (warning,) = write_netlist(tmp_path, netlist(neurons))
    assert message in warning


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 1, "inputs": [', "damaged or cut off"),
        ('{"format_version": 3}', "Upgrade somatozoo"),
        (json.dumps(record([]) | {"format_version": 2}), "'circuit' must be 'measured' or"),
        ('{"format_version": 1, "inputs": []}', "needs a list 'neurons'"),
    ],
    ids=["cut", "newer", "no circuit", "no neurons"],
)
def test_a_file_that_is_no_netlist_is_refused(text, message, tmp_path):
    (tmp_path / "netlist.json").write_text(text)
    with pytest.raises(InputError, match=message):
        read_netlist(tmp_path)


def test_power_follows_the_formula_by_hand():
    neurons = [
        neuron(0, (0, 0, 5), [INPUT] * 3, [(0, 0b0110)]),
        neuron(1, (0, 1, 5), [(0, 5, "NMDA")] * 7),
        neuron(2, (0, 2, 5), [(0, 5, "GABA_B")] * 2),
        neuron(3, (0, 3, 5), [(0, 5, "NMDA")] * 9),  # no route leads here
    ]
    rates_hz = np.array([100.0, 10, 1, 0, 0])
    power = power_uw(netlist(neurons), rates_hz, Energies())
    pulses, broadcasts = 100 * 3 + 10 * 9, 100 + 10 * 2
    assert power["pulse"] == pytest.approx(pulses * 324e-6)
    assert power["total"] == pytest.approx((11 * 2 * 883 + broadcasts * 7200 + pulses * 324) / 1e6)
    assert power_uw(netlist(neurons), rates_hz, Energies(pulse_pj=26))["pulse"] == pulses * 26 / 1e6
