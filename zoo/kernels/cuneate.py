"""The step of `zoo.neurons.Cuneate` on lanes, and a kernel over it that keeps the calcium.

It is written by hand for its loop over substeps, and for a cheaper exponential.
"""

from dataclasses import dataclass

from zoo.kernels.lanes import Code, Value, Variable
from zoo.kernels.plan import NEGLIGIBLE
from zoo.kernels.steps import Constants
from zoo.kernels.target import LANES
from zoo.kernels.tracing import Operation
from zoo.neurons.cuneate import FLOOR_MV, LARGEST_EXPONENT, Cuneate, CuneateState

_CALCIUM = CuneateState._fields.index("calcium_nm")


def numbers(neuron: Cuneate, dt_ms: float) -> list[float]:
    return [
        1 - dt_ms / neuron.synapse_tau_ms,
        dt_ms / neuron.substeps(dt_ms) / neuron.capacitance_pf,
        *(neuron.leak_ns, neuron.leak_mv, neuron.threshold_mv, neuron.sharpness_mv),
        *(neuron.calcium_ns, neuron.calcium_mv, neuron.potassium_ns, neuron.potassium_mv),
        *(neuron.m_half_mv, neuron.h_half_mv, neuron.p_half_nm, neuron.q_half_mv),
        *(neuron.m_slope_mv, neuron.h_slope_mv, neuron.p_slope_nm, neuron.q_slope_mv),
        *neuron.relaxations(dt_ms),
        neuron.calcium_rest_nm,
        neuron.influx_nm_per_fc * neuron.calcium_tau_ms,
        *(neuron.peak_mv, neuron.leak_mv + neuron.boost_mv, neuron.boost_nm),
    ]


def _exp(x: Value) -> Value:
    """exp(x/32)³² by its series: good to 1e-5 for |x| < 10."""
    y = x.at_least(-LARGEST_EXPONENT).at_most(LARGEST_EXPONENT) * (1 / 32)
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * (1 / 720))))))
    for _ in range(5):
        y *= y
    return y


@dataclass(frozen=True)
class CuneateStep:
    """It has the interface of `LaneStep`."""

    substeps: int
    variables, tape_rows = len(CuneateState._fields), 0

    def forward(
        self, constants: Constants, state: list[Value], drives: list[Value], taping: bool = False
    ) -> tuple[Value, list[Value], list[Value]]:
        code, (current_pa, excitation, inhibition) = state[0].code, drives
        with code.contracting():
            g = constants.numbers[0] * state[-1] + (excitation - inhibition)
            g = (abs(g) < NEGLIGIBLE).where(0, g)
            now = [Variable(each) for each in (*state[:-1], code.zeros())]
            for _ in code.range(0, self.substeps):
                after = _substep(constants.numbers[1:], [each.value for each in now], g, current_pa)
                for variable, value in zip(now, after, strict=True):
                    variable.value = value
        return now[-1].value, [*(each.value for each in now[:-1]), g], []

    def backward(
        self, constants: Constants, tape: list[Value], d_output: Value, d_state: list[Value]
    ) -> dict[Operation, Value]:
        """Its spikes carry no gradient, so none reaches its inputs."""
        zeros = d_output.code.zeros()
        return {(leaf, k): zeros for leaf in ("state", "drive") for k in range(self.variables)}


def _substep(numbers: list[Value], now: list[Value], g: Value, current_pa: Value) -> list[Value]:
    mv_per_pa, g_l, e_l, v_t, sharpness, g_ca, e_ca, g_k, e_k = numbers[:9]
    half_m, half_h, half_p, half_q, slope_m, slope_h, slope_p, slope_q = numbers[9:17]
    rate_m, rate_h, rate_p, rate_q, rate_c, c_rest, influx, peak, reset, boost = numbers[17:]
    v, m, h, p, q, c, fired = now
    leak = g_l * (e_l - v + sharpness * _exp((v - v_t) * (1 / sharpness)))
    calcium = g_ca * m * m * m * h * (e_ca - v)
    opened = (p * q) * (p * q)
    total = leak + calcium + g_k * opened * opened * (e_k - v) - g * v + current_pa
    m += rate_m * (1 / (1 + _exp((half_m - v) * (1 / slope_m))) - m)
    h += rate_h * (1 / (1 + _exp((v - half_h) * (1 / slope_h))) - h)
    p += rate_p * (1 / (1 + _exp((half_p - c) * (1 / slope_p))) - p)
    q += rate_q * (1 / (1 + _exp((half_q - v) * (1 / slope_q))) - q)
    c += rate_c * (c_rest + influx * calcium - c)
    v += mv_per_pa * total
    spiked = v > peak
    v = spiked.where(reset + current_pa * (1 / g_l), v).at_least(FLOOR_MV)
    return [v, m, h, p, q, spiked.where(c + boost, c), spiked.where(fired + 1, fired)]


def presentation_kernel(plan: tuple[str, int]) -> Code:
    """Play [step, afferent] spikes to whole tiles; fill `calcium` [step, neuron] and `counts`.

    The plan is the type of the reals and the number of substeps.
    """
    code, step = Code(plan[0]), CuneateStep(plan[1])
    steps, afferents, neurons = map(code.argument, ("steps", "afferents", "neurons"))
    weights_ns, calcium_nm = (
        code.array(name, code.real, neurons) for name in ("weights", "calcium")
    )
    current_pa, counts, rest, given = (
        code.array(name, code.real) for name in ("current", "counts", "rest", "numbers")
    )
    spikes = code.array("spikes", code.real, afferents)
    code.begin()
    constants = Constants([given[k].item().spread() for k in range(len(numbers(Cuneate(), 1)))], [])
    for first in code.range(code.argument("first"), code.argument("stop"), LANES):
        state = [Variable(rest[k].item().spread()) for k in range(step.variables)]
        total = Variable(code.zeros())
        for t in code.range(0, steps):
            arriving = Variable(code.zeros())
            for i in code.range(0, afferents):
                with code.when((count := spikes[t, i].item()).differs(0)):
                    arriving.value += count * weights_ns[i, first].load()
            drives = [current_pa[first].load(), arriving.value, code.zeros()]
            fired, after, _ = step.forward(constants, [each.value for each in state], drives)
            for variable, value in zip(state, after, strict=True):
                variable.value = value
            calcium_nm[t, first].store(after[_CALCIUM])
            total.value += fired
        counts[first].store(total.value)
    return code
