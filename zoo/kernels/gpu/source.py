"""Write a recorded step as two Triton kernels: over a block of steps, and back through it.

`forward` updates `state` in place, and fills the tape. `backward` turns `d_state` from the
gradient of the last state into that of the first, also in place.
"""

import functools
import hashlib
import linecache
from collections.abc import Iterable
from typing import Any, NamedTuple

import triton.language as tl

from zoo.kernels.equations import equations_of
from zoo.kernels.gpu.lanes import kernel, own_lanes
from zoo.kernels.tracing import Step

_SPELLINGS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "truediv": "{} / {}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "and_": "{} & {}",
    "or_": "{} | {}",
    "invert": "~{}",
    "neg": "-{}",
    "abs": "tl.abs({})",
    "exp": "tl.exp({})",
    "floor": "tl.floor({})",
    "where": "tl.where({}, {}, {})",
    "real": "{}.to(zero.dtype)",
}


class Kernels(NamedTuple):
    forward: Any
    backward: Any
    tape_rows: int


class _Writer:
    def __init__(self, step: Step, name: str, arrays: str) -> None:
        self.equations, self.name, self._indent = equations_of(step), name, 1
        self._lines = [f"def {name}(steps, lanes, neurons, numbers, each, {arrays}):"]
        self.write("lane, real = own_lanes(lanes)")
        self.write("zero = tl.full(lane.shape, 0, numbers.dtype.element_ty)")
        self._leaves: dict[str, dict[int, str]] = {"literal": {0: "zero", 1: "(zero + 1)"}}
        for kind, k, *_ in step.operations:
            if kind == "number":
                self.define(kind, k, f"zero + tl.load(numbers + {k})")
            elif kind in ("each", "learned"):
                self.define(kind, k, f"tl.load(each + {k} * neurons + lane % neurons)")

    def write(self, line: str) -> None:
        self._lines.append("    " * self._indent + line)

    def define(self, kind: str, k: int, value: str) -> None:
        self._leaves.setdefault(kind, {})[k] = f"{kind}{k}"
        self.write(f"{kind}{k} = {value}")

    def over_steps(self, step: str) -> Iterable[None]:
        self.write("for count in range(steps):")
        self._indent += 1
        self.write(f"moment = ({step}).to(tl.int64)")
        self.write("now = moment * lanes + lane")
        yield
        self._indent -= 1

    def taped(self, k: int) -> str:
        return f"tape + (moment * {len(self.equations.taped)} + {k}) * lanes + lane"

    def evaluate(self, wanted: Iterable[int], known: dict[int, str]) -> list[str]:
        def apply(operation: str, *operands: str) -> str:
            self.write(
                f"{(name := f't{len(self._lines)}')} = {_SPELLINGS[operation].format(*operands)}"
            )
            return name

        return self.equations.evaluate(wanted, known, self._leaves, apply)

    def update(self, kind: str, values: list[str]) -> None:
        if values:
            self.write(f"{', '.join(self._leaves[kind].values())} = {', '.join(values)}")

    def compiled(self) -> Any:
        """Triton reads a function's source, which it finds in Python's cache of lines."""
        text = "\n".join([*self._lines, ""])
        file = f"<somatozoo {hashlib.sha256(text.encode()).hexdigest()}>"
        linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
        names = {"__name__": __name__, "tl": tl, "own_lanes": own_lanes}
        exec(compile(text, file, "exec"), names)
        return kernel(names[self.name])


def _forward(step: Step) -> Any:
    code = _Writer(step, "forward", "state, output, tape, drives0, drives1, drives2")
    own, variables = code.equations, range(len(step.state))
    for k in variables:
        code.define("state", k, f"tl.load(state + {k} * lanes + lane, real, 0)")
    for _ in code.over_steps("count + 0 * steps"):
        for k in drives_of(step):
            code.define("drive", k, f"tl.load(drives{k} + now, real, 0)")
        output, *rest = code.evaluate([own.output, *own.state, *own.taped], {})
        code.write(f"tl.store(output + now, {output}, real)")
        for k, value in enumerate(rest[len(variables) :]):
            code.write(f"tl.store({code.taped(k)}, {value}.to(zero.dtype), real)")
        code.update("state", rest[: len(variables)])
    for k in variables:
        code.write(f"tl.store(state + {k} * lanes + lane, state{k}, real)")
    return code.compiled()


def _backward(step: Step) -> Any:
    arrays = "d_state, d_outputs, tape, d_each, d_drives0, d_drives1, d_drives2"
    code = _Writer(step, "backward", arrays)
    own, variables = code.equations, range(len(step.state))
    learned = [k for kind, k in own.gradients if kind == "learned"]
    for k in variables:
        code.define("d_state", k, f"tl.load(d_state + {k} * lanes + lane, real, 0)")
    for k in learned:
        code.define("total", k, "zero")
    for _ in code.over_steps("steps - 1 - count"):
        code.define("d_output", 0, "tl.load(d_outputs + now, real, 0)")
        known = {term: f"taped{k}" for k, term in enumerate(own.taped)}
        for k, term in enumerate(own.taped):
            code.define(
                "taped", k, f"tl.load({code.taped(k)}, real, 0){' > 0' * own.is_mask(term)}"
            )
        d = dict(zip(own.gradients, code.evaluate(own.gradients.values(), known), strict=True))
        for k in drives_of(step):
            code.write(f"tl.store(d_drives{k} + now, {d['drive', k]}, real)")
        code.update("total", [f"total{k} + {d['learned', k]}" for k in learned])
        code.update("d_state", [d["state", k] for k in variables])
    for k in variables:
        code.write(f"tl.store(d_state + {k} * lanes + lane, d_state{k}, real)")
    for k in learned:
        code.write(f"tl.store(d_each + {k} * lanes + lane, total{k}, real)")
    return code.compiled()


def drives_of(step: Step) -> list[int]:
    return [k for kind, k, *_ in step.operations if kind == "drive"]


@functools.cache
def kernels_of(step: Step) -> Kernels:
    return Kernels(_forward(step), _backward(step), len(equations_of(step).taped))
