"""Record a neuron's pure step, by calling it on stand-ins for its tensors.

So each neuron is written once. Its own `if` statements leave out what it does not use.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from zoo.neurons import Neuron

# An operation's name and the places of its operands among the earlier ones. Those in LEAVES have
# a number instead: which of their kind they are, or a literal's value.
Operation = tuple[Any, ...]
LEAVES = ("state", "drive", "number", "each", "learned", "literal", "d_output", "d_state")
CURRENT, EXCITATION, INHIBITION = range(3)  # the drives


class Step(NamedTuple):
    """A recorded step. The values of its constants are no part of it."""

    operations: tuple[Operation, ...]
    output: int
    state: tuple[int, ...]


class Traced(NamedTuple):
    step: Any  # a `Step`, or one that is written by hand
    numbers: list[float]
    each: list[Tensor]  # the constants that differ between neurons


class Untraceable(Exception):
    """A step does something that the kernels cannot."""


class _Recording:
    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.numbers: list[float] = []
        self.each: list[Tensor] = []

    def note(self, *operation: Any) -> "Symbol":
        self.operations.append(operation)
        return Symbol(self, len(self.operations) - 1)

    def apply(self, name: str, *operands: Any) -> "Symbol":
        return self.note(name, *[self.place(each) for each in operands])

    def place(self, operand: Any) -> int:
        if isinstance(operand, Symbol):
            return operand.place
        if isinstance(operand, Tensor):
            if operand.ndim > 1 or not operand.is_floating_point():
                raise Untraceable("a constant must be one real number, or one for each neuron")
            self.each.append(operand)
            return self.note(
                "learned" if operand.requires_grad else "each", len(self.each) - 1
            ).place
        if operand in (0, 1):  # these let terms vanish
            return self.note("literal", int(operand)).place
        self.numbers.append(float(operand))
        return self.note("number", len(self.numbers) - 1).place


def _method(name: str, reflected: bool = False) -> Any:
    def method(self: "Symbol", *others: Any) -> "Symbol":
        return self.recording.apply(name, *((*others, self) if reflected else (self, *others)))

    return method


class Symbol:
    """Has those methods of a tensor that work on each neuron alone."""

    requires_grad, dtype = True, torch.float64

    def __init__(self, recording: _Recording, place: int) -> None:
        self.recording, self.place = recording, place

    __add__, __radd__ = _method("add"), _method("add", True)
    __sub__, __rsub__ = _method("sub"), _method("sub", True)
    __mul__, __rmul__ = _method("mul"), _method("mul", True)
    __truediv__, __rtruediv__ = _method("truediv"), _method("truediv", True)
    __gt__, __lt__ = _method("gt"), _method("gt", True)
    __ge__, __le__ = _method("ge"), _method("ge", True)
    __and__, __or__, __invert__ = _method("and_"), _method("or_"), _method("invert")
    __neg__, abs, exp = _method("neg"), _method("abs"), _method("exp")
    floor = _method("floor")  # which has no gradient
    where_, detach, div = _method("where"), _method("detach"), _method("truediv")

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        recording = next(each for each in args if isinstance(each, Symbol)).recording
        name, first = function.__name__.strip("_"), Symbol(recording, recording.place(args[0]))
        if function is torch.where:
            return first.where_(*args[1:])
        method = getattr(first, f"__{name}__", None) or getattr(first, name)
        return method(*args[1:], **kwargs or {})

    def __bool__(self) -> bool:
        raise Untraceable("it branches on a tensor's value")

    def __eq__(self, other: Any) -> "Symbol":  # type: ignore[override]
        return (self >= other) & (self <= other)

    def __pow__(self, exponent: int) -> "Symbol":
        if exponent < 1 or exponent % 1:
            raise Untraceable(f"it takes the power {exponent}")
        return self if exponent == 1 else self * self ** (exponent - 1)

    def to(self, like: Any) -> "Symbol":
        if not getattr(like, "dtype", like).is_floating_point:
            raise Untraceable("it converts to whole numbers")
        return self.recording.apply("real", self)

    def zeros_like(self) -> "Symbol":
        return self.recording.note("literal", 0)

    def clamp(self, min: Any = None, max: Any = None) -> "Symbol":
        raised = self if min is None else (self < min).where_(min, self)
        return raised if max is None else (raised > max).where_(max, raised)

    def relu(self, inplace: bool = False) -> "Symbol":
        return (self > 0).where_(self, 0)

    def sigmoid(self) -> "Symbol":
        return 1 / (1 + (-self).clamp(max=40).exp())

    def tanh(self) -> "Symbol":
        return 2 * (2 * self).sigmoid() - 1


def trace(neuron: Neuron, dt_ms: float, drives: tuple[int, ...]) -> Traced:
    """Return a neuron's step. The drives that are not listed are zero."""
    recording = _Recording()
    state = tuple(recording.note("state", k) for k in range(len(neuron.resting_state())))
    arriving: Any = [
        recording.note(*(("drive", k) if k in drives else ("literal", 0))) for k in range(3)
    ]
    try:
        if callable(getattr(neuron, "surrogate", None)):
            raise Untraceable("its surrogate is a function")
        output, state = neuron.step(state, *arriving, dt_ms)  # type: ignore[call-arg]
        places = [recording.place(each) for each in (output, *state)]
    except (Untraceable, AttributeError, TypeError, StopIteration) as error:
        raise Untraceable(f"'{neuron.model}': {error}") from error
    step = Step(tuple(recording.operations), places[0], tuple(places[1:]))
    return Traced(step, recording.numbers, recording.each)
