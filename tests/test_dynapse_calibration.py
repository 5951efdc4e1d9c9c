"""The measured circuit against recordings of silicon, and calibration on foreign emulated chips."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import zoo
from benchmarks.fit_circuit import features, read_recordings
from tests.fake_samna import FakeSamna
from tests.netlists import IDEAL, spike_counts, trains
from zoo import InputError
from zoo.dynapse import Board, Emulation, Emulator, calibrate, lower, read_calibration
from zoo.dynapse.biases import FULL_SCALE_PA, NAMES, PUBLIC_RANGE_PA, Biases
from zoo.dynapse.circuit import MEASURED, CoreSettings, set_core
from zoo.dynapse.hardware import MOST_CORE_SPIKES_PER_S
from zoo.dynapse.health import unusual_biases
from zoo.dynapse.mismatch import draw_bias_errors
from zoo.dynapse.probes import probe_netlist

FOREIGN = Emulation(bias_error=10)


@pytest.mark.parametrize("chip_seed", [200, 201])
def test_the_emulator_fires_as_the_recorded_chip_did(chip_seed, real_data):
    recordings = read_recordings(real_data("dynapse-silicon"))
    for each in recordings:
        ratios = features(each.emulated(chip_seed, 5))[:2] / features(each.spikes)[:2]
        assert 0.5 < ratios[0] < 2 and 0.45 < ratios[1] < 2.2, each.file
    inputs = [recordings[0]._replace(input_hz=rate_hz) for rate_hz in (10, 30, 50, 80, 150)]
    assert (np.diff([features(each.emulated(chip_seed, 10))[0] for each in inputs]) > 0).all()


def test_the_public_range_is_that_of_the_public_sets(real_data):
    sets = json.loads((real_data("dynapse-silicon") / "bias_sets.json").read_text())["sets"]
    for name, ends_pa in PUBLIC_RANGE_PA.items():
        codes = [each["codes"][name] for each in sets]
        used_pa = [FULL_SCALE_PA[coarse] * fine / 255 for coarse, fine in codes if fine]
        assert ends_pa == [min(used_pa), max(used_pa)]


def test_an_exported_decoder_keeps_its_leaks_gains_and_weights_in_the_public_range():
    netlist = lower(zoo.load_model("force/adexp.openhdemg").network).netlist()
    assert {row["bias"] for row in unusual_biases(netlist)} <= {"IF_DC_P"}


def test_bias_errors_are_log_uniform_and_frozen_by_the_seed():
    logs = np.log10(draw_bias_errors(10, 1))
    np.testing.assert_allclose(np.quantile(logs, [0, 0.25, 0.5, 1]), [-1, -0.5, 0, 1], atol=0.12)
    assert (draw_bias_errors(10, 1) != draw_bias_errors(10, 2)).all()
    assert (draw_bias_errors(1, 1) == 1).all()


def behaviour(chip, circuit, cores):
    """[core, stimulus]: the median spike count, with settings and trains unlike the probes'."""
    biases = Biases()
    for core in cores:
        set_core(biases, core, CoreSettings(25.0, np.full(4, 0.05), 20.0, 12.0, 5.0), circuit)
    addresses = np.add.outer(256 * np.array(cores), np.arange(100, 164)).ravel()
    wired = probe_netlist(addresses, np.full(4, 10), biases, circuit)
    stimuli = [(0, 0, 120, 0), (0, 0, 220, 0), (0, 0, 0, 160), (70, 0, 220, 0), (0, 70, 220, 0)]
    counts = [spike_counts(chip, wired, trains(*each)).reshape(-1, 64) for each in stimuli]
    return np.median(counts, 2).T


@pytest.mark.parametrize("chip_seed", [11, 12])
def test_a_foreign_chip_behaves_as_wanted_once_it_is_calibrated_from_spikes(chip_seed):
    emulator, cores, configured, busiest = Emulator(chip_seed, FOREIGN), [0, 1, 2, 3, 9], [], []

    def play(trials):
        (heard,) = emulator.play(trials)
        per_core = np.bincount(configured[-1].cores[heard.unit], minlength=1)
        busiest.append(per_core.max() * 1e6 / heard.duration_us)
        return [heard]

    sealed = SimpleNamespace(
        configure=lambda netlist: (configured.append(netlist), emulator.configure(netlist)),
        play=play,
    )
    circuit = calibrate(sealed, cores).circuit(cores)
    wanted = behaviour(Emulator(settings=IDEAL), MEASURED, cores)
    assert wanted.min() > 20
    assert (np.abs(behaviour(emulator, MEASURED, cores) / wanted - 1).max(1) > 0.8).all()
    np.testing.assert_allclose(behaviour(emulator, circuit, cores), wanted, rtol=0.3)
    # It began with the recorded soma and no input, drove one chip at a time, and kept to the cap.
    first = dict(zip(NAMES, configured[0].biases.codes[0].tolist(), strict=True))
    soma = [first[name] for name in ("IF_TAU1_N", "IF_THR_N", "IF_RFR_N", "IF_DC_P")]
    assert soma == [[4, 80], [5, 80], [4, 128], [0, 0]]
    assert max(each.core_masks.any(0).sum() for each in configured) == 1
    assert max(busiest) < MOST_CORE_SPIKES_PER_S / 2


def test_a_board_is_calibrated_through_its_driver():
    samna = FakeSamna(Emulator(13, FOREIGN), lag_us=4000)
    with Board(samna, sleep=samna.sleep) as board:
        calibration = calibrate(board, [5])
    assert calibration.serial_number == "00000033"
    found = behaviour(Emulator(13, FOREIGN), calibration.circuit([5]), [5])
    np.testing.assert_allclose(found, behaviour(Emulator(settings=IDEAL), MEASURED, [5]), rtol=0.3)


@pytest.mark.parametrize(
    ("bias", "code", "fault"),
    [
        ("IF_DC_P", (0, 0), "is silent: no constant input"),
        ("IF_DC_P", (7, 255), "is saturated"),
        ("PS_WEIGHT_INH_S_N", (0, 0), "GABA_B weight stayed too weak"),
    ],
)
def test_a_core_with_a_stuck_bias_is_named_and_the_others_serve(bias, code, fault):
    emulator = Emulator(1)

    def configure(netlist):
        netlist.biases.codes[1, NAMES.index(bias)] = code
        emulator.configure(netlist)

    calibration = calibrate(SimpleNamespace(configure=configure, play=emulator.play), [0, 1])
    assert calibration.circuit([0]).calibrated
    with pytest.raises(InputError, match=f"chip 0 core 1 .*{fault}"):
        calibration.circuit([0, 1])
    with pytest.raises(InputError, match="lacks chip 0 core 2"):
        calibration.circuit([2])


def test_the_command_stores_every_core_with_the_serial_number(somatozoo, refused, tmp_path):
    file = tmp_path / "chip.json"
    options = "--chip-seed", 14, "--deploy.emulator.bias_error", 10
    assert "16 of 16 cores of emulator-14" in somatozoo("calibrate", "--out", file, *options).out
    leak = NAMES.index("IF_TAU1_N")
    found = read_calibration(file).circuit(range(16)).factors / MEASURED.factors
    np.testing.assert_allclose(found[:, leak], draw_bias_errors(10, 14)[:, leak], rtol=0.2)

    record = json.loads(file.read_text())
    for change, message in (
        ({"format_version": 2}, "Upgrade somatozoo"),
        ({"cores": record["cores"] * 2}, "listed twice"),
        ({"cores": [{"chip": 0, "core": 0, "factors": {}}]}, "IF_DC_P is missing"),
        ({"cores": [record["cores"][0] | {"chip": 4}]}, "less than 4"),
    ):
        file.write_text(json.dumps(record | change))
        with pytest.raises(InputError, match=message):
            read_calibration(file)
    assert "is no calibration" in refused("calibrate", "--out", file)
    assert "--chip board" in refused("calibrate", "--out", tmp_path / "a.json", "--serial", 7)
    assert "no option" in refused("calibrate", "--out", file, "--deploy.scheme", "2bit")
