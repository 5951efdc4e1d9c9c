"""Write a kernel as LLVM code by running Python on stand-ins for its values.

`Code` collects the instructions of one function. A `Value` is a number, or lanes: the numbers of
32 or 64 neurons at once. Each operator on it writes one instruction, which LLVM splits to suit
the processor. So a kernel reads like scalar code and cannot fail to vectorise.

Python's own `if` and `for` run while the kernel is written, and specialise it. `Code.when` and
`Code.range` run in the kernel.
"""

import functools
import itertools
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from zoo.kernels.target import LANES

MASK, BYTE, WORD, INDEX, POINTER = "i1", "i8", "i32", "i64", "ptr"
BYTES = {BYTE: 1, WORD: 4, INDEX: 8, "float": 4, "double": 8}
_CACHE_LINE = 64


def _operator(of_reals: str, of_integers: str, reflected: bool = False) -> Any:
    def method(self: "Value", other: Any) -> "Value":
        code = self.code
        left, right = code.alike(*((other, self) if reflected else (self, other)))
        name = of_reals + code.flags * ("cmp" not in of_reals) if left.is_real else of_integers
        kind = MASK if "cmp" in name else left.kind
        return code.emit(f"{name} {left}, {right.name}", kind, left.width)

    return method


class Value:
    """A number of LLVM's type `kind`, or `width` lanes of them. A number fills every lane."""

    def __init__(self, code: "Code", name: str, kind: str, width: int = 0) -> None:
        self.code, self.name, self.kind, self.width = code, name, kind, width
        self.type = f"<{width} x {kind}>" if width else kind
        self.is_real = kind in ("float", "double")

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def __bool__(self) -> bool:
        raise TypeError("a value is not known until the kernel runs; use `Code.when`")

    __add__, __radd__ = _operator("fadd", "add"), _operator("fadd", "add", True)
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __mul__, __rmul__ = _operator("fmul", "mul"), _operator("fmul", "mul", True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", True)
    __floordiv__, __mod__ = _operator("", "udiv"), _operator("", "urem")  # none is negative
    __and__, __or__, __xor__ = _operator("", "and"), _operator("", "or"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __gt__, __ge__ = _operator("fcmp ogt", "icmp sgt"), _operator("fcmp oge", "icmp sge")
    __lt__, __le__ = _operator("fcmp olt", "icmp slt"), _operator("fcmp ole", "icmp sle")
    equals, differs = _operator("fcmp oeq", "icmp eq"), _operator("fcmp une", "icmp ne")

    def __neg__(self) -> "Value":
        return self.code.emit(f"fneg {self}", self.kind, self.width)

    def __invert__(self) -> "Value":
        return self ^ -1

    def __abs__(self) -> "Value":
        return self.code.call("fabs", self)

    def where(self, chosen: Any, otherwise: Any) -> "Value":
        """Return `torch.where(self, chosen, otherwise)`."""
        chosen, otherwise = self.code.alike(chosen, otherwise)
        return self.code.emit(f"select {self}, {chosen}, {otherwise}", chosen.kind, chosen.width)

    def at_most(self, high: Any) -> "Value":
        return (self > high).where(high, self)

    def at_least(self, low: Any) -> "Value":
        return (self < low).where(low, self)

    def to(self, kind: str) -> "Value":
        """Convert the value. Masks and bytes are unsigned, and wider integers signed."""
        if kind == self.kind:
            return self
        result, sign = Value(self.code, "", kind, self.width), "su"[self.kind in (MASK, BYTE)]
        if self.is_real:
            name = "fptoui" if kind == BYTE else "fptosi"
        elif result.is_real:
            name = f"{sign}itofp"
        else:
            wider = BYTES[kind] > BYTES.get(self.kind, 0)
            name = {"s": "sext", "u": "zext"}[sign] if wider else "trunc"
        return self.code.emit(f"{name} {self} to {result.type}", kind, self.width)

    def viewed_as(self, kind: str, width: int = 0) -> "Value":
        """Return the same bits as another type."""
        target = Value(self.code, "", kind, width).type
        return self.code.emit(f"bitcast {self} to {target}", kind, width)

    def spread(self, width: int = LANES) -> "Value":
        """Return lanes that all hold this number."""
        if self.width or not width:
            return self
        empty = f"<{width} x {self.kind}> poison"
        one = self.code.emit(f"insertelement {empty}, {self}, i32 0", self.kind, width)
        everywhere = f"shufflevector {one}, {empty}, <{width} x i32> zeroinitializer"
        return self.code.emit(everywhere, self.kind, width)

    def bits(self) -> "Value":
        """Return a mask as an index, whose lowest bit is lane 0."""
        whole = self.viewed_as(f"i{self.width}")
        return whole if whole.kind == INDEX else self.code.emit(f"zext {whole} to i64", INDEX)

    def any(self) -> "Value":
        return self.viewed_as(f"i{self.width}").differs(0)

    def largest_of_quarters(self) -> "Value":
        """Return a quarter as many lanes, which have the largest of these among them."""
        width, largest = self.width // 4, []
        for first in range(0, self.width, width):
            places = ", ".join(f"i32 {first + k}" for k in range(width))
            shuffle = f"shufflevector {self}, {self.type} poison, <{width} x i32> <{places}>"
            largest.append(self.code.emit(shuffle, self.kind, width))
        return functools.reduce(Value.at_least, largest)

    def lowest_bit(self) -> "Value":
        """Return the place of the lowest bit that is set, or 64."""
        return self.code.call("cttz", self, self.code.constant(0, MASK))

    def ones(self) -> "Value":
        """Return how many bits are set."""
        return self.code.call("ctpop", self)


class Variable:
    """A value that changes in a loop. It stays in registers where there is room."""

    def __init__(self, first: Value) -> None:
        self._like, self._place = first, first.code.local(first.type)
        self.value = first

    @property
    def value(self) -> Value:
        like = self._like
        return like.code.emit(f"load {like.type}, {self._place}", like.kind, like.width)

    @value.setter
    def value(self, new: Any) -> None:
        code = self._like.code
        code.write(f"store {code.alike(self._like, new)[1]}, {self._place}")


class Array:
    """A place in memory with axes. Indexing moves along them, and `load` and `store` go there."""

    def __init__(self, start: Value, kind: str, strides: tuple[Any, ...]) -> None:
        self.code, self.start, self.kind, self._strides = start.code, start, kind, strides

    def __getitem__(self, index: Any) -> "Array":
        index = index if isinstance(index, tuple) else (index,)
        pairs = zip(index, self._strides, strict=False)
        offset = self.code.index(sum(self.code.index(k) * stride for k, stride in pairs))
        start = self.code.emit(f"getelementptr {self.kind}, {self.start}, {offset}", POINTER)
        return Array(start, self.kind, self._strides[len(index) :] or (1,))

    def from_row(self, row: Any, column: Any = 0) -> "Array":
        """Return the array with the same axes that begins at this place."""
        return Array(self[row, column].start, self.kind, self._strides)

    def address(self) -> Value:
        return self.code.emit(f"ptrtoint {self.start} to i64", INDEX)

    def load(self, width: int = LANES) -> Value:
        loaded = Value(self.code, "", self.kind, width).type
        return self.code.emit(f"load {loaded}, {self.start}, align 1", self.kind, width)

    def item(self) -> Value:
        return self.load(0)

    def store(self, value: Value) -> None:
        self.code.write(f"store {value.to(self.kind)}, {self.start}, align 1")

    def add(self, value: Value) -> None:
        self.store(self.load(value.width) + value)

    def load_first(self, count: Value) -> Value:
        """Load lanes, of which those from `count` on are zero and are not read."""
        code = self.code
        loaded = Variable(zeros := code.constant(0, self.kind, LANES))
        for full in code.either(count >= LANES):  # masked moves are slow on some processors
            loaded.value = self.load() if full else self._masked("load", count, zeros)
        return loaded.value

    def store_first(self, count: Value, lanes: Value) -> None:
        for full in self.code.either(count >= LANES):
            if full:
                self.store(lanes)
            else:
                self._masked("store", count, lanes.to(self.kind))

    def add_first(self, count: Value, lanes: Value) -> None:
        self.store_first(count, self.load_first(count) + lanes)

    def _masked(self, move: str, count: Value, lanes: Value) -> Value:
        code = self.code
        place = self.start, code.constant(1, WORD), code.first_lanes(count)
        name = f"masked.{move}.{_suffix(lanes)}.p0"
        if move == "load":
            return code.intrinsic(name, lanes, *place, lanes)
        return code.intrinsic(name, None, lanes, *place)


def _suffix(value: Value) -> str:
    kind = {"float": "f32", "double": "f64"}.get(value.kind, value.kind)
    return f"v{value.width}{kind}" if value.width else kind


class Code:
    """One function. It takes a table of named integers and addresses, and scratch memory.

    Given too little, it only returns how many bytes it needs, and otherwise 0. `real` is the type
    of its real numbers.
    """

    def __init__(self, real: str) -> None:
        self.real, self.flags = real, ""
        self._arguments: dict[str, Value] = {}
        self._numbers = itertools.count()
        self._declared: set[str] = set()
        self._head: list[str] = []
        self._lines: list[str] = []
        self._scratch_bytes = self.index(0)

    def write(self, instruction: str) -> None:
        self._lines.append(instruction)

    def emit(self, instruction: str, kind: str, width: int = 0, head: bool = False) -> Value:
        value = Value(self, f"%v{next(self._numbers)}", kind, width)
        (self._head if head else self._lines).append(f"{value.name} = {instruction}")
        return value

    def intrinsic(self, name: str, like: Value | None, *arguments: Value) -> Value:
        """Call one of LLVM's own functions, whose result has the type of `like`."""
        head = f"{like.type if like is not None else 'void'} @llvm.{name}"
        self._declared.add(f"declare {head}({', '.join(each.type for each in arguments)})")
        call = f"call {head}({', '.join(map(str, arguments))})"
        if like is None:
            self.write(call)
            return arguments[0]
        return self.emit(call, like.kind, like.width)

    def call(self, name: str, first: Value, *others: Value) -> Value:
        return self.intrinsic(f"{name}.{_suffix(first)}", first, first, *others)

    def constant(self, number: float, kind: str, width: int = 0) -> Value:
        if kind in ("float", "double"):
            rounded = struct.unpack("f", struct.pack("f", number))[0] if kind == "float" else number
            text = "0x" + struct.pack(">d", rounded).hex()
        else:
            bits = int(kind[1:])
            text = str((int(number) + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1))
        return Value(self, text, kind).spread(width)

    def zeros(self, width: int = LANES) -> Value:
        return self.constant(0, self.real, width)

    def index(self, number: Any) -> Value:
        return number.to(INDEX) if isinstance(number, Value) else self.constant(number, INDEX)

    def lane_numbers(self) -> Value:
        return Value(self, f"<{', '.join(f'i32 {k}' for k in range(LANES))}>", WORD, LANES)

    def first_lanes(self, count: Value) -> Value:
        return self.lane_numbers() < count

    def alike(self, *operands: Any) -> list[Value]:
        """Return the operands in the type of the one with lanes, or else of the first value."""
        like = max((x for x in operands if isinstance(x, Value)), key=lambda x: x.width)
        values = (x if isinstance(x, Value) else self.constant(x, like.kind) for x in operands)
        return [value.to(like.kind).spread(like.width) for value in values]

    @contextmanager
    def contracting(self) -> Iterator[None]:
        """Let a product and a sum be rounded as one, where the processor can."""
        before, self.flags = self.flags, " contract"
        yield
        self.flags = before

    def argument(self, name: str) -> Value:
        if name not in self._arguments:
            slot = f"getelementptr i64, ptr %table, i64 {len(self._arguments)}"
            place = self.emit(slot, POINTER, head=True)
            self._arguments[name] = self.emit(f"load i64, {place}", INDEX, head=True)
        return self._arguments[name]

    def array(self, name: str, kind: str, *inner: Any) -> Array:
        """Return the argument of this name as a C-ordered array. `inner` omits the first axis."""
        start = self.emit(f"inttoptr {self.argument(name)} to ptr", POINTER)
        return Array(start, kind, _strides(inner))

    def scratch(self, kind: str, *shape: Any) -> Array:
        """Return an array of the thread's own, which starts a cache line. Call `begin` after."""
        start = self.emit(f"getelementptr i8, ptr %scratch, {self._scratch_bytes}", POINTER)
        strides = _strides(shape)
        self._scratch_bytes += (strides[0] * BYTES[kind] + _CACHE_LINE - 1) & -_CACHE_LINE
        return Array(start, kind, strides[1:])

    def local(self, type_: str) -> Value:
        return self.emit(f"alloca {type_}", POINTER, head=True)

    def begin(self) -> None:
        """End the list of scratch arrays, and begin the work."""
        with self.when(self._scratch_bytes > Value(self, "%room", INDEX)):
            self.write(f"ret {self._scratch_bytes}")
            self.write(f"{self._label()}:")

    def claim(self, counter: Array) -> Value:
        """Return a counter and raise it by one. No two threads get the same number."""
        return self.emit(f"atomicrmw add {counter.start}, i64 1 monotonic", INDEX)

    def _label(self) -> str:
        return f"b{next(self._numbers)}"

    def either(self, condition: Value) -> Iterator[bool]:
        """Yield True while one branch is written, and False for the other."""
        yes, no, after = self._label(), self._label(), self._label()
        self.write(f"br {condition}, label %{yes}, label %{no}")
        for label in (yes, no):
            self.write(f"{label}:")
            yield label == yes
            self.write(f"br label %{after}")
        self.write(f"{after}:")

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        for holds in self.either(condition):
            if holds:
                yield

    @contextmanager
    def as_long_as(self, condition: Callable[[], Value]) -> Iterator[None]:
        test, body, after = self._label(), self._label(), self._label()
        self.write(f"br label %{test}\n{test}:")
        self.write(f"br {condition()}, label %{body}, label %{after}\n{body}:")
        yield
        self.write(f"br label %{test}\n{after}:")

    @contextmanager
    def until(self, condition: Callable[[], Value]) -> Iterator[None]:
        """Repeat a body, at least once."""
        body, after = self._label(), self._label()
        self.write(f"br label %{body}\n{body}:")
        yield
        self.write(f"br {condition()}, label %{after}, label %{body}\n{after}:")

    def range(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
        """Yield the counter of a loop once, while its body is written. `step` is positive."""
        counter = Variable(self.index(start))
        with self.as_long_as(lambda: counter.value < stop):
            yield counter.value
            counter.value += step

    def backwards(self, start: Any, stop: Any, step: Any = 1) -> Iterator[Value]:
        """Like `range`, from its last number to its first."""
        start, stop = self.index(start), self.index(stop)
        counter = Variable(start + (stop - start + step - 1) // step * step)
        with self.as_long_as(lambda: counter.value > start):
            counter.value -= step
            yield counter.value

    @property
    def argument_names(self) -> list[str]:
        return list(self._arguments)

    def module(self, name: str) -> str:
        """Return the function as LLVM's text."""
        signature = (
            f'define i64 @{name}(ptr %table, ptr %scratch, i64 %room) nounwind "no-builtins" {{'
        )
        return "\n".join(
            [*sorted(self._declared), signature, *self._head, *self._lines, "ret i64 0}"]
        )


def _strides(inner: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(itertools.accumulate(reversed(inner), lambda a, b: a * b, initial=1))[::-1]
