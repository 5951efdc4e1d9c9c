"""A recorded step and its gradient, on lanes."""

import math
import operator
from typing import Any, NamedTuple

from zoo.kernels.equations import equations_of
from zoo.kernels.lanes import BYTES, INDEX, MASK, WORD, Code, Value
from zoo.kernels.target import LANES
from zoo.kernels.tracing import Operation, Step

_LN2_HIGH = 0.693359375  # so few digits that its multiples are exact
_LN2_LOW = math.log(2) - _LN2_HIGH


class Constants(NamedTuple):
    numbers: list[Value]
    each: list[Value]


def exp(x: Value) -> Value:
    """eˣ = 2ⁿ·eʳ, to the precision of x. The C library's takes one number at a time."""
    single = BYTES[x.kind] == 4
    word, bias, mantissa_bits, degree = (WORD, 127, 23, 7) if single else (INDEX, 1023, 52, 13)
    x = x.at_least(-0.68 * bias).at_most(0.68 * bias)  # keeps 2ⁿ within the type's range
    with x.code.contracting():
        rounder = 1.5 * 2.0**mantissa_bits  # adding it drops a fraction
        n = (x * (1 / math.log(2)) + rounder) - rounder
        r = (x - n * _LN2_HIGH) - n * _LN2_LOW
        series: Any = 1 / math.factorial(degree)
        for power in range(degree - 1, -1, -1):
            series = series * r + 1 / math.factorial(power)
        return series * ((n.to(word) + bias) << mantissa_bits).viewed_as(x.kind, x.width)


class LaneStep:
    """Products and sums are fused only in gradients, so spikes do not depend on the processor."""

    def __init__(self, code: Code, step: Step) -> None:
        self._code, self._equations = code, equations_of(step)
        self.variables = len(step.state)

    @property
    def tape_rows(self) -> int:
        return len(self._equations.taped)

    def _apply(self, name: str, first: Value, *others: Value) -> Value:
        if name == "real":
            return first.to(self._code.real)
        if name == "floor":
            return self._code.call("floor", first)
        if name == "where":
            return first.where(*others)
        return exp(first) if name == "exp" else getattr(operator, name)(first, *others)

    def _leaves(self, constants: Constants, **others: Any) -> dict[str, Any]:
        literals = [self._code.constant(number, self._code.real, LANES) for number in (0, 1)]
        each = dict.fromkeys(("each", "learned"), constants.each)
        return {"literal": literals, "number": constants.numbers} | each | others

    def forward(
        self, constants: Constants, state: list[Value], drives: list[Value], taping: bool
    ) -> tuple[Value, list[Value], list[Value]]:
        """Return the output, which is a mask if it can be, the new state and the tape."""
        own, leaves = self._equations, self._leaves(constants, state=state, drive=drives)
        wanted = [own.fired or own.output, *own.state, *(own.taped if taping else ())]
        output, *rest = own.evaluate(wanted, {}, leaves, self._apply)
        return output, rest[: self.variables], rest[self.variables :]

    def backward(
        self, constants: Constants, tape: list[Value], d_output: Value, d_state: list[Value]
    ) -> dict[Operation, Value]:
        """Take the gradient of the new state, and return those of the old one and the inputs."""
        own, leaves = self._equations, self._leaves(constants, d_output=[d_output], d_state=d_state)
        known = {
            term: value > 0 if own.is_mask(term) and value.kind != MASK else value
            for term, value in zip(own.taped, tape, strict=True)
        }
        own.evaluate(own.needed, known, leaves, self._apply)
        with self._code.contracting():
            found = own.evaluate(own.gradients.values(), known, leaves, self._apply)
        return dict(zip(own.gradients, found, strict=True))
