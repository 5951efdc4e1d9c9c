"""A DYNAP-SE in software. It knows the netlist and nothing of the model behind it.

It routes events by tag, so an aliased one misbehaves. It has the chip's DPI synapses, exponential
feedback, adaptation, shunting, NMDA gate and current floor.

Netlists of version 2 use the measured circuit, and those of version 1 the nominal one. Four of its
factors are fitted to Francesco Lässig's recordings: leaks and gains, the refractory current, and
the weights of each sign. That of the constant input is from ARCANA's fit to one neuron.

A chip cannot be paused, so a deployed model's `stream` plays the last 0.5 s of input again before
each chunk. Its rates follow those of one call, but its spikes differ.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import sparse

from _somatozoo.settings import Settings
from zoo.dynapse import circuit, kernel
from zoo.dynapse.chip import Events, check_stimuli
from zoo.dynapse.hardware import CORES, NMDA, RESERVED_TAG, TAGS, UNUSED
from zoo.dynapse.kernel import BLOCK, LANES
from zoo.dynapse.mismatch import Mismatch, Spread, draw_bias_errors, draw_factors
from zoo.dynapse.netlist import Netlist
from zoo.kernels.threads import in_parallel

_SETTLING_MS = 200
_NO_EVENTS = np.zeros(0, np.int64)
_FILTER_FC = np.array([*[circuit.SYNAPSE_FC] * 4, circuit.ADAPTATION_FC])


class Emulation(Settings):
    """No measurement of noise or drift was found; these defaults are guesses."""

    mismatch: Mismatch = Mismatch()
    membrane_noise: Spread = 0.01  # the random walk in 1 ms, as a fraction of the threshold
    trial_noise: Spread = 0.01  # of each neuron's leak, from trial to trial
    drift_per_hour: Spread = 0.0  # of each neuron's leak, in time played
    # Each bias current of each core is off by an unknown factor, between 1 over this and this.
    bias_error: Annotated[float, Field(ge=1, le=1000)] = 1.0
    # Rates are within 5 % of an adaptive solver's. A netlist of your own that uses the NMDA gate
    # needs 250 for that.
    step_us: Annotated[int, Field(ge=10, le=1000)] = 1000

    def with_mismatch_scale(self, scale: float) -> "Emulation":
        mismatch = self.mismatch.model_copy(update={"scale": scale})
        return self.model_copy(update={"mismatch": mismatch})


class Emulator:
    """`chip_seed` freezes the mismatch and the bias errors.

    Noise follows from `noise_seed` (None: no noise) and the time played, which starts at
    `clock_s`. Netlists are not validated: a faulty one misbehaves.
    """

    def __init__(
        self,
        chip_seed: int = 0,
        settings: Emulation | None = None,
        noise_seed: int | None = 0,
        clock_s: float = 0.0,
    ) -> None:
        self._settings = settings or Emulation()
        self._factors = draw_factors(self._settings.mismatch, chip_seed)
        self._bias_errors = draw_bias_errors(self._settings.bias_error, chip_seed)
        self.serial_number = f"emulator-{chip_seed}"
        self._chip_seed, self._first_us = chip_seed, round(1e6 * clock_s)
        self.restart_noise(noise_seed)
        self._dt_ms = self._settings.step_us / 1000
        self._netlist: Netlist | None = None

    def restart_noise(self, seed: int | None) -> None:
        """Go back to the starting time with another noise, or with none."""
        self._noise_seed, self._clock_us = seed, self._first_us

    def configure(self, netlist: Netlist) -> None:
        self._netlist, self._generators = netlist, len(netlist.inputs)
        neuron = np.arange(len(netlist.addresses))
        self._place = neuron // LANES * BLOCK + neuron % LANES
        self._cells = np.zeros(-(-len(neuron) // LANES) * BLOCK, np.float32)
        # The spare lanes of the last block must never fire.
        self._cells.reshape(-1, BLOCK)[:, kernel.THRESHOLD : kernel.THRESHOLD + LANES] = 1e30
        self._wire(netlist, self._set_circuits(netlist))
        self._run(self._cells, _NO_EVENTS, _NO_EVENTS, round(_SETTLING_MS / self._dt_ms), 0, 0.0)

    def play(self, trials: Sequence[Events]) -> list[Events]:
        netlist = check_stimuli(trials, self._netlist)
        starts_us = self._clock_us + np.cumsum([0, *(trial.duration_us for trial in trials)])
        self._clock_us = int(starts_us[-1])
        drift = self._settings.drift_per_hour / 3.6e9 * self._factors.drift[netlist.addresses]
        return in_parallel(lambda k: self._trial(trials[k], int(starts_us[k]), drift), len(trials))

    def delivered(self, sender: int) -> np.ndarray:
        """[neuron, type]: the charge in fC that one event of this sender brings."""
        cells = np.zeros_like(self._cells)
        kernel._broadcast(cells, sender, self._routes, self._cams)
        rows = self._place[:, None] + LANES * np.arange(4)
        return cells[kernel.FILTER + rows] * self._dt_ms / (1 - self._cells[kernel.DECAY + rows])

    def _set_circuits(self, netlist: Netlist) -> np.ndarray:
        """Fill in the parameters, and return the synapses' jumps in pA, [neuron, type]."""
        biases, cores, at, factors = netlist.biases, netlist.cores, netlist.addresses, self._factors
        own = circuit.CIRCUITS[netlist.circuit]
        own = own._replace(factors=own.factors * self._bias_errors)

        def bias_pa(name: str, least: float = 0.0) -> np.ndarray:
            return np.maximum(own.current_pa(biases, name), least)[cores]

        leak_pa, gain_pa, weight_pa = (
            np.stack([bias_pa(name) for name in names], 1)
            for names in zip(*circuit.FILTER_BIASES, strict=True)
        )
        leak_pa = np.maximum(leak_pa, circuit.FLOOR_PA) / factors.filter_tau[at]
        tau_ms = _FILTER_FC / leak_pa
        jump_pa = gain_pa / leak_pa * weight_pa * factors.filter_weight[at]
        jump_pa *= own.pulse_fraction(biases, tau_ms, cores[:, None])
        decay = np.exp(-np.minimum(self._dt_ms / tau_ms, 30))
        jump_pa *= tau_ms / self._dt_ms * (1 - decay)  # the step's mean, so that charge is exact

        floor, threshold = circuit.FLOOR_PA, circuit.THRESHOLD_PA
        soma_gain_pa = bias_pa("IF_THR_N", floor)
        refractory_ms = circuit.REFRACTORY_FC / bias_pa("IF_RFR_N", floor)
        fields = {
            kernel.CHARGE: floor,
            kernel.GAIN: soma_gain_pa,
            kernel.PER_GAIN: 1 / soma_gain_pa,
            kernel.LOG_FLOOR: np.log(floor / soma_gain_pa),
            kernel.LEAK: bias_pa("IF_TAU1_N", floor) / factors.membrane_tau[at],
            kernel.CONSTANT: bias_pa("IF_DC_P") * factors.constant_input[at],
            kernel.GATE: bias_pa("IF_NMDA_N"),
            kernel.THRESHOLD: threshold + soma_gain_pa * np.log(threshold / floor),
            kernel.REFRACTORY_MS: refractory_ms * factors.refractory[at],
            kernel.ADAPTATION_JUMP: jump_pa[:, 4] * (bias_pa("IF_CASC_N") > 0),
        } | {kernel.DECAY + LANES * row: decay[:, row] for row in range(5)}
        for field, values in fields.items():
            self._cells[field + self._place] = values
        return jump_pa[:, :4]

    def _wire(self, netlist: Netlist, jump_pa: np.ndarray) -> None:
        # As on the chip, an unused entry is an NMDA synapse that listens to tag 0.
        unused = netlist.cam_tags == UNUSED
        tags = np.where(unused, RESERVED_TAG, netlist.cam_tags)
        kinds = np.where(unused, NMDA, netlist.cam_types)
        jumps = np.take_along_axis(jump_pa, kinds, 1) * self._factors.cam_entry[netlist.addresses]
        keys = TAGS * netlist.cores[:, None] + tags
        places = kernel.FILTER + self._place[:, None] + LANES * kinds
        cams = sparse.csr_array(  # which adds up a neuron's repeated entries
            (jumps.ravel().astype(np.float32), (keys.ravel(), places.ravel())),
            shape=(CORES * TAGS, len(self._cells)),
        )
        self._listen(cams)
        sender, core = np.nonzero(netlist.reaches)
        first_route = np.concatenate([[0], netlist.reaches.sum(1).cumsum()])
        self._routes = first_route, TAGS * core + netlist.sender_tags[sender]

    def _listen(self, cams: sparse.csr_array) -> None:
        """Take the jump that each [key of an event, place in the cells] gives."""
        self._cams = cams.indptr.astype(np.uint32), cams.indices.astype(np.uint32), cams.data

    def _trial(self, stimulus: Events, start_us: int, drift_per_us: np.ndarray) -> Events:
        settings, cells = self._settings, self._cells.copy()
        generator = np.random.default_rng([self._chip_seed, self._noise_seed or 0, start_us])
        noisy = self._noise_seed is not None
        wander = noisy * settings.trial_noise * generator.standard_normal(len(self._place))
        cells[kernel.LEAK + self._place] *= np.exp(wander + drift_per_us * start_us)
        time_ms, neuron = self._run(
            cells,
            stimulus.time_us.astype(np.int64) // settings.step_us,
            stimulus.unit.astype(np.int64),
            -(-stimulus.duration_us // settings.step_us),
            int(generator.integers(2**32)),
            noisy * settings.membrane_noise,
        )
        time_us = np.maximum(1000 * time_ms, 0).astype(np.int64)
        order = np.argsort(time_us, kind="stable")
        order = order[time_us[order] < stimulus.duration_us]
        return Events(time_us[order], neuron[order], stimulus.duration_us)

    def _run(
        self,
        cells: np.ndarray,
        input_step: np.ndarray,
        input_generator: np.ndarray,
        steps: int,
        key: int,
        noise: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        # The kernel's noise is uniform over the int32s, whose deviation is 2³¹/√3.
        noise *= circuit.THRESHOLD_PA * np.sqrt(3 / self._dt_ms) / 2**31
        numbers = self._dt_ms, 1 / circuit.SOMA_FC, circuit.FLOOR_PA, circuit.FEEDBACK_EXPONENT
        wiring = tuple(map(np.float32, (*numbers, noise))), self._routes, self._cams
        stimulus = self._generators, input_step, input_generator, steps, key
        start, room = cells.copy(), LANES + steps * (1 + len(self._place) // 16)
        while True:
            time_ms, neuron = np.empty(room), np.empty(room, np.int64)
            spikes = kernel.run_trial(cells, *wiring, *stimulus, time_ms, neuron)
            if spikes >= 0:
                return time_ms[:spikes], neuron[:spikes]
            cells[:], room = start, 4 * room
