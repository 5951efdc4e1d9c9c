"""A recorded step, simplified, with its gradient and the values that the gradient needs."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from zoo.kernels.tracing import LEAVES, Operation, Step

_MASKS = ("gt", "ge", "and_", "or_", "invert")
Leaves = Mapping[str, Any]  # for each kind of leaf, its values by their number


class Equations:
    """Terms without repeats. A term is known by its place in `terms`."""

    def __init__(self, step: Step) -> None:
        self.terms: list[Operation] = []
        self._places: dict[Operation, int] = {}
        self.zero, self.one = self._term("literal", 0), self._term("literal", 1)
        self._recorded = step
        self._values: list[int] = []
        for name, *operands in step.operations:
            known = operands if name in LEAVES else [self._values[k] for k in operands]
            self._values.append(self._term(name, *known))
        self.output = self._term("real", self._values[step.output])
        self.state = [self._term("real", self._values[k]) for k in step.state]
        # If its output is 0 or 1, the mask of that.
        self.fired = self.terms[self.output][1] if self.terms[self.output][0] == "real" else None
        self.gradients = self._differentiate()

    def is_mask(self, term: int) -> bool:
        return self.terms[term][0] in _MASKS

    def _term(self, name: str, *operands: int) -> int:
        if name in ("add", "sub", "mul", "truediv", "gt", "ge"):
            operands = tuple(self._term("real", each) for each in operands)
        elif name == "where":
            operands = operands[0], *(self._term("real", each) for each in operands[1:])
        if name not in LEAVES and (simpler := self._simplified(name, *operands)) is not None:
            return simpler
        if (place := self._places.setdefault((name, *operands), len(self.terms))) == len(
            self.terms
        ):
            self.terms.append((name, *operands))
        return place

    def _simplified(self, name: str, a: int, b: int = -1, c: int = -1) -> int | None:
        """Each of these gives the same number, to the last bit, for finite operands."""
        zero, one = self.zero, self.one
        if name == "detach" or (name == "real" and not self.is_mask(a)):
            return a
        if (name in ("add", "sub") and b == zero) or (name in ("mul", "truediv") and b == one):
            return a
        if (name == "add" and a == zero) or (name == "mul" and a == one):
            return b
        if (name in ("mul", "neg") and zero in (a, b)) or (name == "sub" and a == b):
            return zero
        if name == "sub" and a == zero:
            return self._term("neg", b)
        if name == "where" and b == c:
            return b
        if name == "gt" and b == zero and self.terms[a][0] in ("real", "sub"):
            kind, *inner = self.terms[a]
            return inner[0] if kind == "real" else self._term("gt", *inner)
        return None

    def _differentiate(self) -> dict[Operation, int]:
        """Return the gradient of each state variable, drive and learned constant."""
        step, term, zero = self._recorded, self._term, self.zero
        totals = dict.fromkeys(range(len(step.operations)), zero)
        totals[step.output] = term("d_output", 0)
        for k, place in enumerate(step.state):
            totals[place] = term("add", totals[place], term("d_state", k))
        for place, (name, *operands) in reversed(list(enumerate(step.operations))):
            if (
                name not in LEAVES
                and totals[place] != zero
                and not self.is_mask(self._values[place])
            ):
                values = [self._values[k] for k in (place, *operands)]
                for k, part in zip(
                    operands, self._chain(name, totals[place], *values), strict=False
                ):
                    totals[k] = term("add", totals[k], part)
        wanted = ("state", "drive", "learned")
        return {leaf: totals[k] for k, leaf in enumerate(step.operations) if leaf[0] in wanted}

    def _chain(self, name: str, d: int, result: int, a: int, b: int = -1, _: int = -1) -> list[int]:
        """Return what the gradient `d` of an operation's result gives each operand."""
        term, zero = self._term, self.zero
        match name:
            case "add" | "real":
                return [d, d]
            case "sub":
                return [d, term("neg", d)]
            case "neg":
                return [term("neg", d)]
            case "mul":
                return [term("mul", d, b), term("mul", d, a)]
            case "truediv":
                quotient = term("truediv", d, b)
                return [quotient, term("neg", term("mul", quotient, result))]
            case "exp":
                return [term("mul", d, result)]
            case "abs":
                falling = term("where", term("gt", zero, a), term("neg", d), zero)
                return [term("where", term("gt", a, zero), d, falling)]
            case "where":
                return [zero, term("where", a, d, zero), term("where", a, zero, d)]
        return []

    def _operands(self, term: int) -> tuple[int, ...]:
        return () if self.terms[term][0] in LEAVES else self.terms[term][1:]

    def _depending_on(self, *leaves: str) -> set[int]:
        found: set[int] = set()
        for place, (name, *_) in enumerate(self.terms):
            if name in leaves or found.intersection(self._operands(place)):
                found.add(place)
        return found

    @functools.cached_property
    def needed(self) -> list[int]:
        """The terms of the forward step that the gradients use, other than constants."""
        backward, used = self._depending_on("d_output", "d_state"), set(self.gradients.values())
        for place in sorted(backward, reverse=True):
            used.update(self._operands(place) if place in used else ())
        return sorted(used & self._depending_on("state", "drive") - backward)

    @functools.cached_property
    def taped(self) -> list[int]:
        """The fewest terms from which the `needed` ones follow: a minimum cut."""
        count, plenty = len(self.terms), len(self.terms)
        start, end = 2 * count, 2 * count + 1
        # It flows from the needed terms to the leaves. Passing from 2k to 2k + 1 tapes term k.
        room = np.zeros((end + 1, end + 1), int)
        room[start, [2 * term for term in self.needed]] = plenty
        for term in self._depending_on("state", "drive"):
            room[2 * term, 2 * term + 1] = 1
            room[2 * term + 1, [2 * each for each in self._operands(term)] or end] = plenty
        while end in (came_from := _search(room, start)):
            node = end
            while node != start:
                room[came_from[node], node] -= 1
                room[node, came_from[node]] += 1
                node = came_from[node]
        varying = self._depending_on("state", "drive")
        return [k for k in sorted(varying) if 2 * k in came_from and 2 * k + 1 not in came_from]

    def evaluate(
        self,
        wanted: Iterable[int],
        known: dict[int, Any],
        leaves: Leaves,
        apply: Callable[..., Any],
    ) -> list[Any]:
        """Return these terms, by `apply(name, *operands)`. All that is computed joins `known`."""

        def value(term: int) -> Any:
            if term not in known:
                name, *operands = self.terms[term]
                is_leaf = name in LEAVES
                known[term] = (
                    leaves[name][operands[0]] if is_leaf else apply(name, *map(value, operands))
                )
            return known[term]

        return [value(term) for term in wanted]


def _search(room: np.ndarray, start: int) -> dict[int, int]:
    """Return each node that can be reached, with the one before it."""
    came_from, waiting = {start: start}, [start]
    for node in waiting:
        for other in np.flatnonzero(room[node]).tolist():
            if other not in came_from:
                came_from[other] = node
                waiting.append(other)
    return came_from


equations_of = functools.cache(Equations)
