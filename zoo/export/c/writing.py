"""Write terms as C. All that is done to each element of an array goes into one loop."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from zoo.export.c.symbols import MASKS, Term, walk

REAL, WHOLE, MASK = "float", "int64_t", "int"
BYTES = {REAL: 4, WHOLE: 8, MASK: 4, "int8_t": 1, "uint8_t": 1, "uint16_t": 2, "uint32_t": 4}
_ATOM, _UNARY, _CHOICE = 9, 8, 0
_INFIX = {  # the sign, and how tightly it binds
    **{"mul": ("*", 7), "div": ("/", 7), "add": ("+", 6), "sub": ("-", 6)},
    **{"gt": (">", 5), "ge": (">=", 5), "eq": ("==", 5), "and": ("&&", 3), "or": ("||", 3)},
}
_ARRAYS = ("joined", "product", "sum", "max")

MULTIPLY = """\
/* y = x W, for W [inputs][outputs]. An x that is 0 costs nothing. */
static void multiply(float *y, const float *x, const float *weights, int inputs, int outputs)
{
    for (int j = 0; j < outputs; ++j) y[j] = 0.0f;
    for (int i = 0; i < inputs; ++i, weights += outputs) {
        const float factor = x[i];
        if (factor == 0.0f) continue;
        for (int j = 0; j < outputs; ++j) y[j] += factor * weights[j];
    }
}
"""


def real(number: float) -> str:
    """Return the shortest C literal of this number in single precision."""
    with np.errstate(over="ignore"):
        single = np.float32(number)
    if not np.isfinite(single):
        return "NAN" if np.isnan(single) else "-INFINITY" if single < 0 else "INFINITY"
    return f"{single!s}f"


def comment(text: str) -> str:
    """Return any text as a comment of plain ASCII."""
    plain = re.sub(r"[^ -~]|(?<=\*)/|(?<=/)\*|(?<=\?)\?", "_", text)
    return "/* " + "\n * ".join(textwrap.wrap(plain, 94)) + " */"


def block(head: str, body: Iterable[str]) -> list[str]:
    return [f"{head} {{", *(f"    {line}" for line in body), "}"]


def loop(count: int | str, body: Sequence[str], index: str = "i") -> list[str]:
    head = f"for (int {index} = 0; {index} < {count}; ++{index})"
    return [f"{head} {body[0]}"] if len(body) == 1 and len(body[0]) < 50 else block(head, body)


@dataclass
class Program:
    """What a file's functions share: the constants in flash and the variables in RAM."""

    constants: list[str] = field(default_factory=list)
    functions: list[str] = field(default_factory=list)
    variables: dict[str, dict[str, tuple[str, tuple[int, ...]]]] = field(default_factory=dict)
    whole: set[str] = field(default_factory=set)  # the variables that count
    flash_bytes: int = 0
    scratch: int = 0
    _tables: dict[tuple[str, bytes], str] = field(default_factory=dict)
    _names: Counter[str] = field(default_factory=Counter)

    def table(self, name: str, values: Tensor, kind: str = REAL) -> str:
        """Return the name of a constant array. Equal ones are stored once."""
        flat = values.detach().flatten().to(torch.float32 if kind == REAL else torch.int64).numpy()
        if (key := (kind, flat.tobytes())) not in self._tables:
            self._names[name := name.upper()] += 1
            self._tables[key] = name = f"{name}_{self._names[name]}"
            cells = list(map(real if kind == REAL else str, flat.tolist()))
            each = 6 if kind == REAL else 16
            rows = (", ".join(cells[k : k + each]) + "," for k in range(0, len(cells), each))
            head = f"static const {kind} {name}[{' * '.join(map(str, values.shape))}] ="
            self.constants.append("\n".join(block(head, rows)) + ";\n")
            self.flash_bytes += BYTES[kind] * len(cells)
        return self._tables[key]

    def variable(self, part: str, name: str, kind: str = REAL, *shape: int) -> str:
        """Declare a member of the state, and return how the code names it."""
        self.variables.setdefault(part, {})[name] = kind, shape
        self.whole |= {f"model->{part}.{name}"} if kind == WHOLE else set()
        return f"model->{part}.{name}"

    def function(self, about: str, head: str, body: Sequence[str]) -> None:
        self.functions.append("\n".join([comment(about), head, "{", *block("", body)[1:], ""]))

    def members(self) -> list[str]:
        """Return the declarations of the state, widest first so that nothing is padded."""
        lines = []
        for part, own in self.variables.items():
            ordered = sorted(own.items(), key=lambda item: -BYTES[item[1][0]])
            declared = [
                f"{kind} {name}{''.join(f'[{n}]' for n in shape)};"
                for name, (kind, shape) in ordered
            ]
            lines += [*block("struct", declared)[:-1], f"}} {part};"]
        return lines

    @property
    def ram_bytes(self) -> int:
        """Each part is rounded up to 8 bytes, so this is at most a few too many."""
        parts = (own.values() for own in self.variables.values())
        return sum(-(-sum(BYTES[k] * math.prod(s) for k, s in own) // 8) * 8 for own in parts)


def type_of(term: Term, whole: set[str]) -> str:
    """Numbers that count are integers: a float would stop counting after 2²⁴ steps."""
    if term.kind in MASKS:
        return MASK
    if term.size:
        return REAL
    counts = (
        term.kind == "real"
        or (term.kind == "literal" and term.data.is_integer() and abs(term.data) < 2**31)
        or (term.kind == "stored" and term.data in whole)
        or (
            term.kind in ("add", "sub", "neg", "where")
            and all(type_of(each, whole) != REAL for each in term.operands)
        )
    )
    return WHOLE if counts else REAL


class Function:
    """The statements that compute some terms. What a loop needs is computed before it."""

    def __init__(self, program: Program, name: str, roots: Sequence[Term]) -> None:
        self.program, self.name = program, name
        self.lines: list[str] = []
        self.operations = 0
        self._uses = Counter(each for term in walk(roots) for each in term.operands)
        self._uses.update(roots)
        self._numbers: dict[Term, str] = {}
        self._arrays: dict[Term, str] = {}
        self._names: Counter[str] = Counter()

    def assign(self, updates: Mapping[Term, Term]) -> list[str]:
        """Return the statements that store new values, all of which come from the old ones."""
        for term in walk(list(updates.values())):
            if term.kind == "view" and term.size and term.operands[0] in updates:
                self._filled(term)
        statements = []
        for size in dict.fromkeys(target.size for target in updates):
            own = {target: value for target, value in updates.items() if target.size == size}
            body = Loop(self, size)
            stores = body.stores(own, at_once=bool(size) and len(own) == 1)
            statements += loop(size, body.lines + stores) if size else stores
        return statements

    def number(self, term: Term) -> str:
        """Return the name of a local variable that holds a single number."""
        if term not in self._numbers:
            self._numbers[term] = Loop(self, 0).local(term)
        return self._numbers[term]

    def new_name(self, term: Term) -> str:
        """The number keeps it apart from C's own words."""
        self._names[name := term.name or "t"] += 1
        return f"{name}_{self._names[name]}"

    def array(self, term: Term, size: int = 0) -> str:
        """Return the name of an array that holds the term, or `size` copies of a number."""
        if term.kind == "constant":
            return self.program.table(self.name, term.data)
        if term.kind == "stored" and term.size:
            return term.data
        return self._arrays.get(term) or self._filled(term, size)

    def _filled(self, term: Term, size: int = 0) -> str:
        name, size = self.new_name(term), term.size or size
        self.lines.append(f"float *const {name} = model->scratch.values + {self.program.scratch};")
        self.program.scratch += size
        if term.kind == "product":
            self._multiply(name, term)
        elif term.kind == "joined":
            for part, places in zip(term.operands, term.data, strict=True):
                self._store(f"{name}[{self.index(places)}]", part, len(places))
        elif term.kind in ("sum", "max") and term.size:
            self.reduce(f"{name}[k]", term)
        else:
            self._store(f"{name}[i]", term, size)
        if term.size:
            self._arrays[term] = name
        return name

    def _store(self, target: str, term: Term, size: int) -> None:
        body = Loop(self, size)
        value = body.value(term)
        lines = [*body.lines, f"{target} = {value};"]
        self.lines += loop(size, lines) if term.size or "[i]" in target or size > 1 else lines

    def _multiply(self, name: str, term: Term) -> None:
        (inputs, outputs), program = term.data.shape, self.program
        rows, matrix = term.size // outputs, program.table(f"{self.name}_weights", term.data)
        given = self.array(term.operands[0], rows * inputs)
        if MULTIPLY not in program.functions:
            program.functions.insert(0, MULTIPLY)
        if rows > 1:
            name, given = f"{name} + {outputs} * i", f"{given} + {inputs} * i"
        call = [f"multiply({name}, {given}, {matrix}, {inputs}, {outputs});"]
        self.lines += loop(rows, call) if rows > 1 else call
        self.operations += 2 * rows * inputs * outputs

    def reduce(self, target: str, term: Term) -> None:
        each, results = term.data, term.size
        body = Loop(self, each * max(results, 1))
        if term.kind == "sum":
            start, gather = "0.0f", f"{target} += {body.typed(term.operands[0], REAL)[0]};"
        else:
            value = body.local(term.operands[0], REAL)
            start, gather = "-INFINITY", f"if ({value} > {target}) {target} = {value};"
        self.operations += body.size
        if not results:
            self.lines += [f"float {target} = {start};", *loop(each, [*body.lines, gather])]
            return
        head = f"for (int i = {each} * k; i < {each} * (k + 1); ++i)"
        self.lines += loop(
            results, [f"{target} = {start};", *block(head, [*body.lines, gather])], "k"
        )

    def index(self, places: Tensor) -> str:
        """Return an expression in i that gives these places."""
        i, first, steps = torch.arange(len(places)), int(places[0]), places.diff()
        inner = int(steps[0]) if len(steps) else 0
        period = next((k + 1 for k, step in enumerate(steps.tolist()) if step != inner), 0)
        outer = int(places[period]) - first
        if not period:
            parts = {"i": inner}
        elif torch.equal(places, first + outer * (i // period) + inner * (i % period)):
            parts = {f"(i / {period})": outer, f"(i % {period})": inner}
        else:
            return f"{self.program.table(f'{self.name}_places', places, 'uint32_t')}[i]"
        terms = [x if factor == 1 else f"{factor} * {x}" for x, factor in parts.items() if factor]
        return " + ".join([*[str(first)] * bool(first or not terms), *terms])


class Loop:
    """The body of a loop over i or, with a size of 0, what is computed once."""

    def __init__(self, function: Function, size: int) -> None:
        self._function, self.size = function, size
        self.lines = [] if size else function.lines
        self._locals = {} if size else function._numbers

    def stores(self, updates: Mapping[Term, Term], at_once: bool = False) -> list[str]:
        """Compute every value, unless `at_once`, and return the statements that store them."""
        return [
            f"{target.data}{'[i]' * bool(target.size)} = "
            f"{self.value(value) if at_once else self.local(value, self._type(target))};"
            for target, value in updates.items()
            if value is not target
        ]

    def local(self, term: Term, kind: str | None = None) -> str:
        """Return the term as a literal, or as a local variable of this type."""
        if term.kind != "literal" and term not in self._locals and (term.size or not self.size):
            text, _ = self._expression(term)
            if term not in self._locals:  # as a sum has made itself
                name, own = self._function.new_name(term), self._type(term)
                self.lines.append(f"const {own} {name} = {text};")
                self._locals[term] = name
        return self.typed(term, kind or self._type(term))[0]

    def value(self, term: Term) -> str:
        """Return the expression of a real term that is stored, and so needs no name."""
        is_plain = term.size and term.kind not in MASKS and self._function._uses[term] < 2
        return self._expression(term)[0] if is_plain else self.typed(term, REAL)[0]

    def _type(self, term: Term) -> str:
        return type_of(term, self._function.program.whole)

    def typed(self, term: Term, kind: str) -> tuple[str, int]:
        """Return the term's expression in this type, and how tightly that binds."""
        function = self._function
        if term.kind == "literal":
            text = real(term.data) if kind == REAL else str(int(term.data))
            return text, _UNARY if text[0] == "-" else _ATOM
        if term.kind == "real" and kind == REAL and not term.size:
            return self._expression(term, REAL)
        if self.size and not term.size:
            text, binding = function.number(term), _ATOM
        elif term in self._locals:
            text, binding = self._locals[term], _ATOM
        elif (term.size or term.kind != "stored") and (term.name or function._uses[term] > 1):
            text, binding = self.local(term), _ATOM
        else:
            text, binding = self._expression(term)
        if kind == REAL != self._type(term):
            return f"(float){text if binding == _ATOM else f'({text})'}", _UNARY
        return text, binding

    def _operand(self, term: Term, kind: str, above: int) -> str:
        text, binding = self.typed(term, kind)
        return text if binding > above else f"({text})"

    def _expression(self, term: Term, own: str | None = None) -> tuple[str, int]:
        function, kind, operands = self._function, term.kind, term.operands
        if kind == "stored" and not term.size:
            return term.data, _ATOM
        if kind in ("sum", "max") and not term.size:
            function.reduce(name := function.new_name(term), term)
            self._locals[term] = name
            return name, _ATOM
        if kind in ("stored", "constant", *_ARRAYS) or term in function._arrays:
            return f"{function.array(term)}[i]", _ATOM
        if kind == "view" and not operands[0].size:  # of an array of one that is now a number
            return self.typed(operands[0], REAL)
        if kind == "view":
            return f"{function.array(operands[0])}[{function.index(term.data)}]", _ATOM
        own = own or self._type(term)
        function.operations += max(self.size, 1) * (kind != "real")
        if kind == "real":
            choices = "1.0f : 0.0f" if own == REAL else "1 : 0"
            return f"{self._operand(operands[0], MASK, _CHOICE)} ? {choices}", _CHOICE
        if kind == "where":
            parts = zip(operands, (MASK, own, own), strict=True)
            return "{} ? {} : {}".format(*(self._operand(*x, _CHOICE) for x in parts)), _CHOICE
        if kind in ("neg", "not"):
            return "-!"[kind == "not"] + self._operand(operands[0], own, _UNARY), _UNARY
        if kind not in _INFIX:
            return f"{kind}({', '.join(self.typed(x, REAL)[0] for x in operands)})", _ATOM
        sign, binding = _INFIX[kind]
        if kind in ("gt", "ge", "eq"):
            own = REAL if REAL in map(self._type, operands) else WHOLE
        left = self._operand(operands[0], own, binding - (kind not in MASKS))
        return f"{left} {sign} {self._operand(operands[1], own, binding)}", binding
