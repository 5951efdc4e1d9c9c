"""The emulator's inner loop: routing by tag, and the equations of `circuit`.

The soma's equation is stiff near the floor. In u = I_m + I_g·ln(I_m/I_0) it is not:

    Q du/dt = I_g·I_in − (I_m + I_g)·I_L

so u is integrated, and I_m recovered from it. Spike times are interpolated within the step.

Neurons lie in blocks of LANES, a row of LANES numbers for each field. With those
fixed distances the compiler can see that rows never overlap, and vectorises.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from zoo.kernels.interface import kernel
from zoo.kernels.noise import mix

LANES = 64
# State: five filters (the synapse types in the order of their codes, then adaptation), ...
FILTER, CHARGE, HELD_MS, SINCE_SPIKE_MS = 0, 5 * LANES, 6 * LANES, 7 * LANES
# ... and parameters.
DECAY = 8 * LANES
GAIN, PER_GAIN, LOG_FLOOR, LEAK, CONSTANT, GATE, THRESHOLD, REFRACTORY_MS, ADAPTATION_JUMP = (
    LANES * row for row in range(13, 22)
)
BLOCK = 22 * LANES

real = np.float32  # literals must be, or Numba would widen the loop to float64
ZERO, HALF, ONE, NO_SPIKE = real(0), real(0.5), real(1), real(-1)
NEGLIGIBLE_PA = real(1e-6)


@intrinsic
def _split(typing_context: Any, x: Any) -> Any:
    """(m, e) with x = m·2^e and 1 ≤ m < 2. Unlike frexp, it vectorises."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, single = ir.IntType(32), ir.FloatType()
        bits = builder.bitcast(values[0], word)
        mantissa = builder.or_(builder.and_(bits, word(0x7FFFFF)), word(127 << 23))
        exponent = builder.sub(builder.lshr(bits, word(23)), word(127))
        parts = builder.bitcast(mantissa, single), builder.sitofp(exponent, single)
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 2)(types.float32), generate


@kernel(inline="always")
def _log(x: Any) -> Any:
    """To within 0.001."""
    mantissa, exponent = _split(x)
    m = mantissa - ONE
    return real(0.693147) * exponent + m * (
        real(0.98662) + m * (real(-0.40778) + m * real(0.11431))
    )


@kernel(inline="always")
def _exp(x: Any) -> Any:
    """For 0 ≤ x ≤ 5, to within 0.1 %."""
    x *= real(1 / 32)
    y = ONE + x * (ONE + x * (HALF + x * real(0.172)))
    y *= y
    y *= y
    y *= y
    y *= y
    return y * y


@kernel(inline="always")
def _omega(x: Any) -> Any:
    """The ω with ω + ln ω = x, to within 0.1. At the threshold ω is about 100."""
    large = x if x > ONE else ONE
    small = (x + real(5)) * real(1 / 6) if x > real(-5) else ZERO
    return large + _log(large) * (ONE / large - ONE) if x > ONE else small * small * small


@kernel(_nrt=False, fastmath=True)
def _step(cell: np.ndarray, key: int, constants: tuple) -> np.int32:
    """Advance one block, and return how many of its neurons fired."""
    dt_ms, per_charge, floor_pa, exponent, noise = constants
    per_floor, fired_count = ONE / floor_pa, np.int32(0)
    for j in range(LANES):
        u, gain, held_ms = cell[CHARGE + j], cell[GAIN + j], cell[HELD_MS + j]
        soma = gain * _omega(u * cell[PER_GAIN + j] + cell[LOG_FLOOR + j])
        soma = soma if soma > floor_pa else floor_pa
        gaba_b, gaba_a = cell[FILTER + j], cell[FILTER + LANES + j]
        nmda, ampa = cell[FILTER + 2 * LANES + j], cell[FILTER + 3 * LANES + j]
        adaptation = cell[FILTER + 4 * LANES + j]

        inflow = cell[CONSTANT + j] + ampa + nmda * soma / (soma + cell[GATE + j]) - gaba_b
        feedback = floor_pa * _exp(exponent * _log(soma * per_floor))
        leak = cell[LEAK + j] + adaptation + gaba_a - feedback
        free_ms = dt_ms - held_ms if held_ms < dt_ms else ZERO
        rate = free_ms * per_charge
        # Half implicit, so that strong shunting stays stable.
        damping = ONE + HALF * rate * (leak if leak > ZERO else ZERO)
        rise = rate * (gain * inflow - (soma + gain) * leak) / damping
        rise += noise * free_ms * real(np.int32(mix(np.uint32(key), np.uint32(j))))
        excess = u + rise - cell[THRESHOLD + j]

        fired = excess > ZERO
        since_ms = free_ms * excess / (rise if fired else ONE)
        held_ms = cell[REFRACTORY_MS + j] - since_ms if fired else held_ms - dt_ms
        cell[HELD_MS + j] = held_ms if held_ms > ZERO else ZERO
        cell[CHARGE + j] = floor_pa if fired | (u + rise < floor_pa) else u + rise
        cell[SINCE_SPIKE_MS + j] = since_ms if fired else NO_SPIKE
        for row in range(0, 5 * LANES, LANES):
            current = cell[FILTER + row + j]
            cell[FILTER + row + j] = (current if current > NEGLIGIBLE_PA else ZERO) * cell[
                DECAY + row + j
            ]
        fired_count = np.int32(fired_count + fired)
    return fired_count


@kernel(_nrt=False, inline="always")
def _broadcast(cells: np.ndarray, sender: int, routes: tuple, cams: tuple) -> None:
    """Send an event to each core on its route, where it triggers every entry with its tag."""
    first_route, core_and_tag = routes
    first_cam, place, jump_pa = cams
    for route in range(first_route[sender], first_route[sender + 1]):
        key = core_and_tag[route]
        for cam in range(first_cam[key], first_cam[key + 1]):
            cells[place[cam]] += jump_pa[cam]


@kernel()
def run_trial(
    cells: np.ndarray,
    constants: tuple,
    routes: tuple,
    cams: tuple,
    generators: int,
    input_step: np.ndarray,
    input_generator: np.ndarray,
    steps: int,
    key: int,
    spike_ms: np.ndarray,
    spike_neuron: np.ndarray,
) -> int:
    """Returns the number of spikes, or −1 if they do not fit. They act in the next step."""
    next_input = sent = spikes = 0
    for step in range(steps):
        while next_input < len(input_step) and input_step[next_input] == step:
            _broadcast(cells, input_generator[next_input], routes, cams)
            next_input += 1
        while sent < spikes:
            _broadcast(cells, generators + spike_neuron[sent], routes, cams)
            sent += 1
        step_key = mix(np.uint32(key), np.uint32(step))
        for block in range(len(cells) // BLOCK):
            cell = cells[block * BLOCK : (block + 1) * BLOCK]
            if not _step(cell, mix(step_key, np.uint32(block)), constants):
                continue
            if spikes + LANES > len(spike_ms):
                return -1
            for j in range(LANES):
                if cell[SINCE_SPIKE_MS + j] >= 0:
                    cell[FILTER + 4 * LANES + j] += cell[ADAPTATION_JUMP + j]
                    spike_ms[spikes] = (step + 1) * np.float64(constants[0])
                    spike_ms[spikes] -= cell[SINCE_SPIKE_MS + j]
                    spike_neuron[spikes] = block * LANES + j
                    spikes += 1
    return spikes
