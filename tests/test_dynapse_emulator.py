"""The emulator against the published equations, the routing rules and measurements of silicon."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.stats import ks_2samp, variation

from tests.netlists import IDEAL, netlist, neuron, spike_counts, trains
from zoo import InputError
from zoo.dynapse import Emulation, Emulator, Events
from zoo.dynapse.hardware import AMPA, NMDA
from zoo.dynapse.mismatch import Mismatch, draw_factors

DRIVE = [(0, 1, "NMDA")] * 8
FILTERS = {
    "AMPA": ("NPDPIE_TAU_F_P", "NPDPIE_THR_F_P", "PS_WEIGHT_EXC_F_N"),
    "NMDA": ("NPDPIE_TAU_S_P", "NPDPIE_THR_S_P", "PS_WEIGHT_EXC_S_N"),
    "GABA_A": ("NPDPII_TAU_F_P", "NPDPII_THR_F_P", "PS_WEIGHT_INH_F_N"),
    "GABA_B": ("NPDPII_TAU_S_P", "NPDPII_THR_S_P", "PS_WEIGHT_INH_S_N"),
    "adaptation": ("IF_AHTAU_N", "IF_AHTHR_N", "IF_AHW_P"),
}


def ideal(**settings):
    return Emulator(settings=IDEAL.model_copy(update=settings), noise_seed=None)


def reference_spikes_ms(biases, entries, input_ms, duration_ms):
    """SciPy on the soma equation in its published form, from one event to the next.

    τ_m (1 + I_g/I_m) dI_m/dt = (I_g/I_τ)(I_in − I_L) − I_m·I_L/I_τ
    """

    def pa(name):
        return biases.current_pa(name)[0]

    volts, floor, threshold = 25 / 0.705, 0.05, 2000
    leak, gain = pa("IF_TAU1_N"), pa("IF_THR_N")
    leaks, gains, weights = np.array([[pa(name) for name in row] for row in FILTERS.values()]).T
    taus = np.array([2, 2, 2, 2, 4]) * volts / leaks
    jumps = gains / leaks * weights * (1 - np.exp(-0.5 * 700 / pa("PULSE_PWLK_P") / taus))

    def slope(time, log_soma, start, filters):
        soma = np.exp(min(log_soma[0], 9))
        ampa, nmda, shunt, gaba_b, adaptation = filters * np.exp((start - time) / taus)
        inflow = pa("IF_DC_P") + ampa + nmda / (1 + pa("IF_NMDA_N") / soma) - gaba_b
        loss = leak + adaptation + shunt - floor * (soma / floor) ** (0.705 / 1.705)
        change = gain / leak * (inflow - loss) - soma * loss / leak
        change = change if soma > floor else max(change, 0)
        return [change / (3 * volts / leak * (soma + gain))]

    def fires(time, log_soma, *_):
        return log_soma[0] - np.log(threshold)

    fires.terminal = True
    # A constant input has been flowing for some time before a trial starts.
    time, free_from, log_soma, filters, spikes = -200.0, -200.0, np.log(floor), np.zeros(5), []
    for until in [*input_ms, duration_ms]:
        while time < until:
            end, fired = min(until, free_from), False
            if time >= free_from:
                span, arguments = (time, until), (time, filters)
                run = solve_ivp(slope, span, [log_soma], events=fires, args=arguments, rtol=1e-5)
                end, fired, log_soma = run.t[-1], run.status == 1, run.y[0, -1]
            filters, time = filters * np.exp((time - end) / taus), end
            if fired:
                spikes.append(time)
                free_from, log_soma = time + 1.5 * 700 / pa("IF_RFR_N"), np.log(floor)
                filters[4] += jumps[4]
        filters[:4] += jumps[:4] * [entries.get(kind, 0) for kind in list(FILTERS)[:4]]
    return np.array(spikes)


ADAPTING = {"IF_CASC_N": 1e3, "IF_AHTAU_N": 2.0, "IF_AHTHR_N": 8.0, "IF_AHW_P": 2e3}


@pytest.mark.parametrize(
    ("entries", "currents_pa"),
    [
        ({"AMPA": 6}, {}),
        ({"NMDA": 6}, {"IF_NMDA_N": 60.0, "IF_DC_P": 60.0}),
        ({"AMPA": 9, "GABA_B": 4}, {}),
        ({"AMPA": 9, "GABA_A": 4}, {}),
        ({"AMPA": 9}, ADAPTING),
    ],
    ids=["excitation", "gating", "subtraction", "shunting", "adaptation"],
)
def test_spikes_match_an_ode_solver(entries, currents_pa):
    currents_pa = {"IF_DC_P": 0.0} | currents_pa
    cams = [(0, 1, kind) for kind, count in entries.items() for _ in range(count)]
    wired, stimulus = netlist([neuron(0, (0, 0, 5), cams)], **currents_pa), trains(125.0)
    expected_ms = reference_spikes_ms(wired.biases, entries, stimulus.time_us / 1000, 1000)
    assert len(expected_ms) > 25
    # The gate is held for a whole step, which at the default of 1 ms costs 8 % of the spikes.
    gated = "IF_NMDA_N" in currents_pa
    coarse = ideal(step_us=250) if gated else ideal()
    assert spike_counts(coarse, wired, stimulus)[0] == pytest.approx(len(expected_ms), rel=0.05)
    fine = ideal(step_us=10)
    fine.configure(wired)
    found_ms = fine.play([stimulus])[0].time_us / 1000
    # The gate also reads the soma near its floor, where the kernel's approximation is coarsest.
    np.testing.assert_allclose(found_ms[:10], expected_ms[:10], rtol=0.005 * gated, atol=1.0)


def test_adaptation_slows_a_neuron_only_when_it_is_enabled():
    def count(**changes):
        wired = netlist([neuron(0, (0, 0, 5), DRIVE)], **(ADAPTING | changes))
        return spike_counts(ideal(), wired, trains(125))[0]

    assert count() < 0.9 * count(IF_CASC_N=0.0)
    assert count(IF_CASC_N=0.0) == count(IF_AHW_P=0.0)


def test_inhibition_cannot_push_the_soma_below_its_floor():
    chip = ideal()
    cams = DRIVE + [(0, 2, "GABA_B")] * 50
    chip.configure(netlist([neuron(0, (0, 0, 5), cams)], [(0, 1), (0, 2)]))
    late_us, early_us = np.arange(550_000, 700_000, 5000), np.arange(0, 500_000, 2000)
    unit = np.repeat([1, 0], [len(early_us), len(late_us)])
    inhibited, plain = chip.play(
        [Events(np.r_[early_us, late_us], unit, 700_000), Events(late_us, 0 * late_us, 700_000)]
    )
    assert len(plain.time_us) > 5
    np.testing.assert_allclose(inhibited.time_us, plain.time_us, atol=200)


def test_events_go_where_routes_and_tags_say_so_an_alias_misbehaves():
    def counts(place, routes):
        """Neuron 2 is meant to hear only the silent neuron 1."""
        listener = neuron(2, (0, 1, 9), [(0, 5, "NMDA")] * 20)
        neurons = [neuron(0, place, DRIVE, routes), neuron(1, (1, 0, 5), [], [(0, 2)]), listener]
        return spike_counts(ideal(), netlist(neurons), trains(100)) > 0

    assert counts((2, 0, 6), [(0, 2)]).tolist() == [True, False, False]
    assert counts((2, 0, 5), [(0, 1), (1, 2)]).tolist() == [True, False, False]
    assert counts((2, 0, 5), [(0, 2)]).tolist() == [True, False, True]


def test_the_reserved_neuron_drives_every_unused_cam_entry():
    neurons = [neuron(0, (2, 0, 0), DRIVE, [(0, 2)]), neuron(1, (0, 1, 9))]
    assert spike_counts(ideal(), netlist(neurons), trains(100))[1] > 50


@pytest.fixture(scope="module")
def core():
    return netlist([neuron(k, (0, 1, k), DRIVE) for k in range(256)])


def test_mismatch_is_frozen_by_the_seed_and_noise_is_not(core):
    chip = Emulator(1)
    first, again = (spike_counts(chip, core, trains(100, duration_s=3)) for _ in range(2))
    other = spike_counts(Emulator(2), core, trains(100, duration_s=3))
    assert (first != again).any()
    assert np.corrcoef(first, again)[0, 1] > 0.98
    assert abs(np.corrcoef(first, other)[0, 1]) < 0.25
    np.testing.assert_array_equal(spike_counts(Emulator(1), core, trains(100, duration_s=3)), first)
    assert np.ptp(spike_counts(ideal(), core, trains(100))) == 0


def test_results_do_not_depend_on_threads_or_batches(core):
    one, two = Emulator(1), Emulator(1)
    one.configure(core)
    two.configure(core)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    together = one.play([trains(100), trains(80)])
    torch.set_num_threads(threads)
    for found, rate_hz in zip(together, (100, 80), strict=True):
        np.testing.assert_array_equal(found.time_us, two.play([trains(rate_hz)])[0].time_us)


def test_each_cam_entry_has_a_mismatch_of_its_own():
    chip = Emulator(3)
    cams = [(0, tag, "AMPA") for tag in range(1, 65)]
    chip.configure(netlist([neuron(0, (0, 1, 9), cams)], [cam[:2] for cam in cams]))
    charges = [chip.delivered(sender)[0, AMPA] for sender in range(64)]
    assert variation(charges) == pytest.approx(Mismatch().cam_entry, abs=0.03)


def test_drift_is_optional_and_grows_with_time(core):
    def change(drift_per_hour, hours):
        settings = Emulation(drift_per_hour=drift_per_hour)
        new, aged = (Emulator(1, settings, None, clock_s) for clock_s in (0, 3600 * hours))
        return np.abs(spike_counts(aged, core, trains(100)) - spike_counts(new, core, trains(100)))

    assert change(0, 4).max() == 0
    assert change(0.1, 4).mean() > 2 * change(0.1, 1).mean() > 0


@pytest.mark.parametrize(
    ("file", "rows", "drawn"),
    [
        ("vals_per_tau_bias_c0c1_0.3_0.45", slice(6, 13), lambda f: f.membrane_tau),
        ("c0_slow_exc_weight", slice(6, 11), lambda f: f.filter_weight[:, NMDA]),
        ("c0_fast_exc_weight", slice(12, 17), lambda f: f.filter_weight[:, AMPA]),
    ],
    ids=["membrane", "slow", "fast"],
)
def test_the_default_spread_is_the_measured_one(file, rows, drawn, real_data):
    """The rows of each bias sweep that are clear of the instrument's floor and ceiling."""
    sweep = np.load(real_data("dynapse-measurements") / f"{file}.npy")[rows]
    sweep = np.where(sweep < 1e30, sweep, np.nan)
    measured = np.nanmean(sweep / np.nanmedian(sweep, 1, keepdims=True), 0)
    emulated = drawn(draw_factors(Mismatch(), 0))
    emulated = emulated / np.median(emulated)
    assert ks_2samp(measured, emulated).pvalue > 0.01
    assert variation(emulated) == pytest.approx(variation(measured), rel=0.2)
    # The outliers, the second mode, and the valley before it.
    for low, high in ((1.5, np.inf), (1.3, 1.5)):
        shares = [np.mean((each > low) & (each < high)) for each in (measured, emulated)]
        assert shares[0] == pytest.approx(shares[1], abs=0.02)


@pytest.mark.parametrize(
    ("time_us", "unit", "message"),
    [([5, 1], [0, 0], "sorted"), ([5, 10], [0, 0], "within"), ([5], [1], "has 1 spike generators")],
)
def test_bad_events_are_refused(time_us, unit, message, core):
    chip, events = Emulator(), Events(np.array(time_us), np.array(unit), 10)
    with pytest.raises(InputError, match="configure the chip"):
        chip.play([events])
    chip.configure(core)
    with pytest.raises(InputError, match=message):
        chip.play([events])
