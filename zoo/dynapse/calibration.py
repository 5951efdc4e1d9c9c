"""Find, from a chip's spikes alone, the bias codes that give each core a wanted behaviour.

Spikes cannot show a current. So each step sets up a behaviour that depends mostly on one bias,
and moves that bias until the core's median neuron does what the equations of `circuit` say. How
far it had to move is the core's factor for that bias, from which any setting follows.

It listens to 32 neurons of each core. It starts from a soma that is known to have fired on silicon,
and raises the constant input until half of them fire. It then sets the constant input, the
refractory period, the gain, the leak, and each synapse's weight and time constant. The file holds a
factor for each, and the board's serial number.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from _somatozoo.errors import InputError
from zoo.dynapse.biases import NAMES, SYNAPSE_BIASES, Biases
from zoo.dynapse.calibration_file import Calibration
from zoo.dynapse.chip import Chip, Events
from zoo.dynapse.circuit import (
    MEASURED,
    REFRACTORY_FC,
    Soma,
    set_soma,
    set_synapses,
    steady_rate_hz,
)
from zoo.dynapse.hardware import (
    CORES,
    CORES_PER_CHIP,
    GABA_A,
    GABA_B,
    MOST_CORE_SPIKES_PER_S,
    NEURONS_PER_CORE,
    SYNAPSE_TYPES,
    describe_core,
)
from zoo.dynapse.probes import probe_netlist, regular_trains, steady_rates_hz

DC, LEAK, GAIN, REFRACTORY = "IF_DC_P", "IF_TAU1_N", "IF_THR_N", "IF_RFR_N"

_NEURONS = 32  # of each core; even at 500 Hz they stay under the cap on its spikes
_MOST_STEPS, _CLOSE, _FAR = 20, 0.04, 0.4  # the last two are logarithms of a current's error
_MULTIPLES = np.geomspace(1 / 12, 12, 65)  # of a wanted current, at which the equations are solved
# The soma that is known to have fired on silicon, with the constant input that should just fire it.
_RECORDED = Biases()
_RECORDED.codes[:, [NAMES.index(name) for name in (LEAK, GAIN)]] = (4, 80), (5, 80)
_KNOWN_SOMA = Soma(
    100.0,
    MEASURED.current_pa(_RECORDED, LEAK)[0],
    REFRACTORY_FC / MEASURED.current_pa(_RECORDED, REFRACTORY)[0],
    MEASURED.current_pa(_RECORDED, GAIN)[0],
)
# With little leak, gain or refractory period, the rate shows the input alone. Each of the other
# three is then raised until it about halves that rate.
_INTEGRATOR = Soma(6000.0, 0.5, 0.5, 3.0)
_REFRACTORY = _INTEGRATOR._replace(refractory_ms=10.0)
_HIGH_GAIN = _INTEGRATOR._replace(input_pa=120.0, gain_pa=150.0)
_LEAKY = Soma(1400.0, 10.0, 2.0)
# Synapses speed up or slow down a neuron that a constant input keeps firing.
_RUNNING = Soma(1000.0, 2.0, 2.0)
_TRAIN_HZ, _ENTRIES = 500.0, 8
_MEAN_PA = (400.0, 6.0, 500.0, 500.0)  # of each synapse type during the train
_SETTLED_US, _TRAIN_US, _DECAY_US = 250_000, 500_000, 300_000
# What it usually takes on a board. Cores are probed together, but the slowest sets the pace.
_USUAL_S, _USUAL_S_A_CHIP, _USUAL_S_A_CORE = 10.0, 20.0, 10.0


def calibrate(chip: Chip, cores: Sequence[int] = range(CORES)) -> Calibration:
    """Calibrate these cores, numbered 0 to 15. One that fails is noted with its fault."""
    bench = _Bench(chip, cores)
    bench.calibrate_somas()
    for number in sorted({core // CORES_PER_CHIP for core in cores}):
        bench.driven_chip = number  # the generators may reach only one at a time
        bench.calibrate_synapses()
    serial_number = getattr(chip, "serial_number", "")
    return Calibration.of(serial_number, cores, bench.factors, bench.faults)


def usual_board_seconds(cores: Sequence[int]) -> float:
    """Return about how long `calibrate` takes on a board."""
    chips = {core // CORES_PER_CHIP for core in cores}
    return _USUAL_S + _USUAL_S_A_CHIP * len(chips) + _USUAL_S_A_CORE * len(cores)


def check_calibration(chip: Chip, calibration: Calibration, cores: Sequence[int]) -> None:
    """Raise InputError unless one point of each core's f-I curve is still where it was."""
    bench, (wanted_hz,) = _Bench(chip, cores), steady_rate_hz(*_LEAKY)
    bench.factors = calibration.circuit(cores).factors
    for core, rate_hz in zip(bench.cores, bench.median_rates_hz(_LEAKY), strict=True):
        if not wanted_hz / 1.5 < rate_hz < 1.5 * wanted_hz:
            raise InputError(
                f"the calibration does not fit this chip: {describe_core(core)} fires at "
                f"{rate_hz:.3g} Hz where it should at {wanted_hz:.3g}. Calibrate it again"
            )


class _Bench:
    """A chip, and what is known of it so far. All cores that have no fault are probed at once."""

    def __init__(self, chip: Chip, cores: Sequence[int]) -> None:
        self._chip, self._all_cores = chip, sorted(cores)
        self.factors = MEASURED.factors.copy()
        self.faults: dict[int, str] = {}
        self.driven_chip: int | None = None

    @property
    def cores(self) -> list[int]:
        sound = [core for core in self._all_cores if core not in self.faults]
        return [core for core in sound if self.driven_chip in (None, core // CORES_PER_CHIP)]

    def calibrate_somas(self) -> None:
        self._find_rheobase()
        self._scale({DC: 1}, self.cores, 10)  # the rheobase may owe that much to the leak
        # The first round leaves each bias a little off, by what the later ones had added.
        for _ in range(2):
            self._tune_soma(_INTEGRATOR, {DC: 1}, "constant input", input_pa=1)
            self._tune_soma(_REFRACTORY, {REFRACTORY: 1}, "refractory period", refractory_ms=-1)
            self._tune_soma(_HIGH_GAIN, {GAIN: 1, DC: -1}, "gain", gain_pa=1, input_pa=-1)
            self._tune_soma(_LEAKY, {LEAK: 1}, "leak", leak_pa=1)

    def calibrate_synapses(self) -> None:
        if not self.cores:
            return
        running_hz = np.zeros((CORES, _NEURONS))
        running_hz[self.cores] = self._rates_hz(self._play(_RUNNING), 0).clip(min=1)
        for kind in range(4):
            self._tune_synapse(kind, running_hz)

    def median_rates_hz(self, soma: Soma) -> np.ndarray:
        return np.median(self._rates_hz(self._play(soma), 0), 1)

    def _find_rheobase(self) -> None:
        """Raise the leak until a core is quiet, and then the constant input until half fire."""

        def fire(soma: Soma) -> np.ndarray:
            counts = np.bincount(self._play(soma).unit, minlength=_NEURONS * len(self.cores))
            return np.median(counts.reshape(-1, _NEURONS), 1) > 0

        for _ in range(5):
            if not (restless := np.array(self.cores)[fire(_KNOWN_SOMA._replace(input_pa=0))]).size:
                break
            self._scale({LEAK: 1}, restless.tolist(), 1 / 3)
        else:
            fault = "is saturated: most of its neurons fire without any input, whatever their leak"
            self.faults |= dict.fromkeys(restless.tolist(), fault)
        self._scale({DC: 1}, self.cores, 100)
        silent, soma = self.cores, _KNOWN_SOMA._replace(refractory_ms=20)
        for _ in range(_MOST_STEPS):
            if silent := silent and np.array(self.cores)[~fire(soma)].tolist():
                self._scale({DC: 1}, silent, 1 / 3)
        self.faults |= dict.fromkeys(silent, "is silent: no constant input makes its neurons fire")

    def _tune_soma(self, soma: Soma, bias: Mapping[str, int], what: str, **powers: int) -> None:
        """`powers` say how the soma's settings go with the bias's current."""
        varied = {key: getattr(soma, key) * _MULTIPLES**power for key, power in powers.items()}
        expected_hz = steady_rate_hz(*soma._replace(**varied))
        self._tune(bias, lambda: self.median_rates_hz(soma), expected_hz, what, largest_step=3)

    def _tune_synapse(self, kind: int, running_hz: np.ndarray) -> None:
        """Only the product of gain, weight and pulse width shows, so the weight stands for all."""
        (leak, _, weight), name = SYNAPSE_BIASES[kind], SYNAPSE_TYPES[kind]
        expected = _rate_with(kind, _MULTIPLES) / steady_rate_hz(*_RUNNING)

        def relative_rate() -> np.ndarray:
            rates_hz = self._rates_hz(self._play(_RUNNING, kind, 8.0), _SETTLED_US)
            return np.median(rates_hz / running_hz[self.cores], 1)

        def decay_ms() -> np.ndarray:
            """The spikes won or lost after the train, over those of 1 ms during it."""
            events, before_hz = self._play(_RUNNING, kind, 40.0, _DECAY_US), running_hz[self.cores]
            times_us = np.array([_SETTLED_US, _TRAIN_US, _TRAIN_US + _DECAY_US - 50_000])
            spikes = np.diff(_spikes_by(events, before_hz.size, times_us)).reshape(-1, _NEURONS, 2)
            during, after = np.median(spikes - before_hz[..., None] * np.diff(times_us) / 1e6, 1).T
            return (_TRAIN_US - _SETTLED_US) / 1000 * after / np.where(during, during, np.nan)

        # The rate is not quite linear in the current as that decays.
        decaying = _rate_with(kind, np.exp(-np.arange(0.05, 8, 0.1))) - steady_rate_hz(*_RUNNING)
        bend = 0.1 * decaying.sum() / (_rate_with(kind, np.ones(1)) - steady_rate_hz(*_RUNNING))
        self._scale({weight: 1}, self.cores, 1000)
        self._tune({weight: 1}, relative_rate, expected, f"{name} weight")
        # The charge is kept as the time constant changes.
        self._tune({leak: 1, weight: 1}, decay_ms, 40 * bend / _MULTIPLES, f"{name} time constant")
        self._tune({weight: 1}, relative_rate, expected, f"{name} weight")

    def _tune(
        self,
        bias: Mapping[str, int],
        measure: Callable[[], np.ndarray],
        expected: np.ndarray,
        what: str,
        largest_step: float = 6.0,
    ) -> None:
        """Change the factors until each core's measure is the one expected of the wanted current.

        `expected` is the measure at each of the `_MULTIPLES` of that current.
        """
        if not (cores := self.cores):
            return
        order = np.argsort(expected, kind="stable")
        firing = order[expected[order] > 0]
        silence = np.log(_MULTIPLES[0 if expected[0] < expected[-1] else -1])
        limit, last = np.full(len(cores), np.log(largest_step)), np.zeros(len(cores))
        for _ in range(_MOST_STEPS):
            found = measure()
            errors = np.interp(found, expected[firing], np.log(_MULTIPLES[firing]))
            errors = np.where(found > 0, errors, silence)
            # A chip that answers more steeply than the equations would swing to and fro.
            limit = np.where(errors * last < 0, np.maximum(np.abs(last) / 2, _CLOSE), limit)
            last = errors.clip(-limit, limit)
            self._scale(bias, cores, np.exp(last))
            if np.abs(errors).max() < _CLOSE:
                break
        for core, error, value in zip(cores, errors, found, strict=True):
            if abs(error) > _FAR:
                state = "too strong" if error > 0 else "too weak"
                state += "" if value > 0 else ", and its neurons fell silent"
                self.faults[core] = (
                    f"did not follow its biases: the current for its {what} stayed {state}"
                )

    def _scale(self, bias: Mapping[str, int], cores: list[int], by: np.ndarray | float) -> None:
        """Take these cores' currents to be `by` times larger than was thought."""
        for name, power in bias.items():
            self.factors[cores, NAMES.index(name)] *= np.float_power(by, power)

    def _play(
        self, soma: Soma, kind: int | None = None, tau_ms: float = 0, silence_us: int = 0
    ) -> Events:
        """Record the cores with this soma, and with a train through one synapse type or none."""
        biases, circuit = Biases(), MEASURED._replace(factors=self.factors)
        for core in self.cores:
            set_soma(biases, core, circuit, soma)
            if kind is not None:
                charge_fc = 1000 * _MEAN_PA[kind] / _TRAIN_HZ / _ENTRIES
                set_synapses(biases, core, circuit, {kind: (tau_ms, charge_fc)})
        addresses = np.add.outer(NEURONS_PER_CORE * np.array(self.cores), 1 + np.arange(_NEURONS))
        entries = np.full(4, _ENTRIES * (self.driven_chip is not None))
        self._chip.configure(probe_netlist(addresses.ravel(), entries, biases, circuit))
        rates_hz = {0: 0.0} if kind is None else {kind: _TRAIN_HZ}
        (events,) = self._chip.play([regular_trains(rates_hz, _TRAIN_US, silence_us)])
        spikes_per_s = np.bincount(events.unit // _NEURONS) * 1e6 / events.duration_us
        for row in np.flatnonzero(spikes_per_s > MOST_CORE_SPIKES_PER_S)[:1]:
            self._chip.configure(probe_netlist(addresses.ravel(), entries, Biases(), circuit))
            raise InputError(
                f"{describe_core(self.cores[row])} is saturated: it sent {spikes_per_s[row]:.0f} "
                f"spikes a second, and the cap is {MOST_CORE_SPIKES_PER_S}. The chip was silenced"
            )
        return events

    def _rates_hz(self, events: Events, start_us: int) -> np.ndarray:
        """[core, neuron]"""
        rates_hz = steady_rates_hz(events, _NEURONS * len(self.cores), start_us, _TRAIN_US)
        return rates_hz.reshape(-1, _NEURONS)


def _rate_with(kind: int, multiples: np.ndarray) -> np.ndarray:
    """The running neuron's rate in Hz, with these multiples of a synapse type's mean current."""
    input_pa, leak_pa, *others = _RUNNING
    mean_pa = _MEAN_PA[kind] * multiples
    if kind == GABA_A:
        return steady_rate_hz(input_pa, leak_pa + mean_pa, *others)
    return steady_rate_hz(input_pa + (-mean_pa if kind == GABA_B else mean_pa), leak_pa, *others)


def _spikes_by(events: Events, neurons: int, times_us: np.ndarray) -> np.ndarray:
    """[neuron, time]: the spikes so far, with the fraction of an interval that has passed."""
    trains = [np.append(0, events.time_us[events.unit == k]) for k in range(neurons)]
    return np.array([np.interp(times_us, each, np.arange(len(each))) for each in trains])
