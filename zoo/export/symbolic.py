"""Stand-ins for tensors, which write an ONNX node for each operation done on them.

So a neuron's pure step and an encoder's `forward` are exported by calling them, and have no
second definition. Unlike `torch.onnx.export`, this puts them inside a loop of any length.

A traced function may not branch on a value, and its indices begin with `...`. To allow another
operation, add a method of that name to `Symbol`, which `torch.name(symbol)` finds too.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper

_END = np.iinfo(np.int64).max


def element_type(dtype: torch.dtype) -> int:
    return helper.np_dtype_to_tensor_dtype(torch.empty(0, dtype=dtype).numpy().dtype)


class Tape:
    """The nodes and constants written so far."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self._numbers = itertools.count()

    def new(self, dtype: torch.dtype) -> "Symbol":
        return Symbol(self, f"t{next(self._numbers)}", dtype)

    def symbol(self, value: Any, dtype: torch.dtype) -> "Symbol":
        """A symbol, a tensor or a number, as a symbol of this type."""
        if isinstance(value, Symbol):
            return value.to(dtype)
        constant, array = self.new(dtype), torch.as_tensor(value, dtype=dtype).detach().cpu()
        self.constants.append(numpy_helper.from_array(array.numpy(), constant.name))
        return constant

    def op(self, kind: str, inputs: Sequence[Any], dtype: torch.dtype, **options: Any) -> "Symbol":
        """Inputs that are not symbols are whole numbers, such as axes."""
        names = [(x if isinstance(x, Symbol) else self.symbol(x, torch.int64)).name for x in inputs]
        result = self.new(dtype)  # it names its node too, as ONNX Runtime 1.20 needs
        self.nodes.append(helper.make_node(kind, names, [result.name], result.name, **options))
        return result

    def alike(self, values: Sequence[Any]) -> list["Symbol"]:
        """In their common type. As in PyTorch, a plain number does not widen it."""
        dtypes = [x.dtype for x in values if isinstance(x, Symbol | torch.Tensor)]
        return [self.symbol(x, functools.reduce(torch.promote_types, dtypes)) for x in values]

    def loop(
        self,
        steps: "Symbol",
        carried: Mapping[str, "Symbol"],
        body: Callable[["Symbol", dict[str, "Symbol"]], Sequence["Symbol"]],
    ) -> tuple[dict[str, "Symbol"], list["Symbol"]]:
        """`body(step, carried)` replaces the items of `carried`, and returns the step's results.

        Returns what is carried after the last step, and each result with steps as a first axis.
        """
        outer, self.nodes = self.nodes, []
        step, going = self.new(torch.int64), self.new(torch.bool)
        before = {name: self.new(each.dtype) for name, each in carried.items()}
        after = dict(before)
        results = body(step, after)
        leaving = [each.apply("Identity") for each in (going, *after.values(), *results)]
        graph = helper.make_graph(
            self.nodes,
            "step",
            [step.declared([]), going.declared([])] + [x.declared() for x in before.values()],
            [leaving[0].declared([])] + [each.declared([None, None]) for each in leaving[1:]],
        )
        self.nodes = outer
        outputs = [self.new(each.dtype) for each in leaving[1:]]
        inputs = [steps.name, self.symbol(True, torch.bool).name]
        inputs += [each.name for each in carried.values()]
        names = [each.name for each in outputs]
        self.nodes.append(helper.make_node("Loop", inputs, names, names[0], body=graph))
        return dict(zip(carried, outputs, strict=False)), outputs[len(carried) :]


def _binary(kind: str, reflected: bool = False, dtype: torch.dtype | None = None) -> Any:
    def method(self: "Symbol", other: Any) -> "Symbol":
        pair = self.tape.alike([other, self] if reflected else [self, other])
        return self.tape.op(kind, pair, dtype or pair[0].dtype)

    return method


def _unary(kind: str) -> Any:
    return lambda self: self.apply(kind)


class Symbol:
    """Has those methods of a tensor that the exported code calls."""

    requires_grad = False
    device = torch.device("cpu")

    def __init__(self, tape: Tape, name: str, dtype: torch.dtype) -> None:
        self.tape, self.name, self.dtype = tape, name, dtype

    __add__, __radd__ = _binary("Add"), _binary("Add", True)
    __sub__, __rsub__ = _binary("Sub"), _binary("Sub", True)
    __mul__, __rmul__ = _binary("Mul"), _binary("Mul", True)
    __truediv__, __rtruediv__ = _binary("Div"), _binary("Div", True)
    __floordiv__, __mod__ = _binary("Div"), _binary("Mod")  # of whole numbers, none negative
    __matmul__, __and__, __or__ = _binary("MatMul"), _binary("And"), _binary("Or")
    __gt__, __ge__ = (
        _binary("Greater", dtype=torch.bool),
        _binary("GreaterOrEqual", dtype=torch.bool),
    )
    __lt__, eq = _binary("Less", dtype=torch.bool), _binary("Equal", dtype=torch.bool)
    maximum, minimum = _binary("Max"), _binary("Min")
    __neg__, __invert__, abs, sign = _unary("Neg"), _unary("Not"), _unary("Abs"), _unary("Sign")
    exp, log, sqrt = _unary("Exp"), _unary("Log"), _unary("Sqrt")
    floor = _unary("Floor")

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, first = function.__name__, args[0]
        if name in ("cat", "stack"):
            return {"cat": cat, "stack": stack}[name](*args)
        if not isinstance(first, Symbol):  # a tensor's method, with a symbol for an argument
            if name == "to":
                return first.to(args[1].dtype)
            first = args[1].tape.symbol(first, first.dtype)
        method = getattr(first, name, None) or getattr(first, f"__{name}__")
        return method(*args[1:], **kwargs or {})

    def apply(self, kind: str, *others: Any, **options: Any) -> "Symbol":
        return self.tape.op(kind, [self, *others], self.dtype, **options)

    def declared(self, shape: Sequence[int | str | None] | None = None) -> onnx.ValueInfoProto:
        return helper.make_tensor_value_info(self.name, element_type(self.dtype), shape)

    def to(self, like: Any) -> "Symbol":
        dtype = getattr(like, "dtype", like)
        if dtype == self.dtype:
            return self
        return self.tape.op("Cast", [self], dtype, to=element_type(dtype))

    def double(self) -> "Symbol":
        return self.to(torch.float64)

    def detach(self) -> "Symbol":
        return self

    def where(self, chosen: Any, otherwise: Any) -> "Symbol":
        """`torch.where(self, chosen, otherwise)`"""
        pair = self.tape.alike([chosen, otherwise])
        return self.tape.op("Where", [self, *pair], pair[0].dtype)

    def clamp(self, min: float | None = None, max: float | None = None) -> "Symbol":
        raised = self if min is None else self.maximum(min)
        return raised if max is None else raised.minimum(max)

    def __bool__(self) -> bool:
        raise NotImplementedError("a branch on a tensor's value is not traced; use torch.where")

    def __pow__(self, exponent: int) -> "Symbol":
        if exponent < 1 or exponent % 1:
            raise NotImplementedError(f"the power {exponent} is not traced")
        if exponent == 1:
            return self
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half

    def sigmoid(self) -> "Symbol":
        return 1 / (1 + (-self).exp())  # ONNX Runtime's Sigmoid is coarse near 0

    def relu(self, inplace: bool = False) -> "Symbol":
        return self.maximum(0)

    def tanh(self) -> "Symbol":
        return 2 * (2 * self).sigmoid() - 1

    def softmax(self, dim: int) -> "Symbol":
        return self.apply("Softmax", axis=dim)

    def linear(self, weight: torch.Tensor, bias: torch.Tensor | None = None) -> "Symbol":
        return self @ weight.T + (0 if bias is None else bias)

    def zeros_like(self) -> "Symbol":
        return 0 * self

    def log1p(self) -> "Symbol":
        return (1 + self.double()).log().to(self)

    def asinh(self) -> "Symbol":
        wide = self.double()  # ONNX Runtime's Asinh is for float32 alone
        return ((wide.abs() + (wide * wide + 1).sqrt()).log() * wide.sign()).to(self)

    def sum(self, dim: int, keepdim: bool = False) -> "Symbol":
        return self.apply("ReduceSum", [dim], keepdims=int(keepdim))

    def amax(self, dim: int, keepdim: bool = False) -> "Symbol":
        return self.apply("ReduceMax", axes=[dim], keepdims=int(keepdim))

    def size(self, dim: int) -> "Symbol":
        return self._shape()[..., dim]

    def reshape(self, *sizes: "int | Symbol") -> "Symbol":
        shape = stack([self.tape.symbol(size, torch.int64) for size in sizes], 0)
        return self.apply("Reshape", shape, allowzero=1)

    def flatten(self, start: int) -> "Symbol":
        shape = self._shape()
        merged = cat([shape[..., :start], shape[..., start:].apply("ReduceProd")], 0)
        return self.apply("Reshape", merged, allowzero=1)

    def _shape(self) -> "Symbol":
        return self.tape.op("Shape", [self], torch.int64)

    def __getitem__(self, index: tuple[Any, ...]) -> "Symbol":
        """Of the form [..., a, b], with slices, numbers and symbols that hold numbers."""
        if not isinstance(index, tuple) or index[0] is not Ellipsis or None in map(_step_of, index):
            raise NotImplementedError("an index must begin with ..., and have no step or new axis")
        result, axis = self, -1
        for part in index[:0:-1]:
            if not isinstance(part, slice):
                result = result.apply("Gather", part, axis=axis)
                continue
            if part != slice(None):
                stop = _END if part.stop is None else part.stop
                result = result.apply("Slice", [part.start or 0], [stop], [axis])
            axis -= 1
        return result


def _step_of(part: Any) -> int | None:
    return None if part is None or (isinstance(part, slice) and part.step) else 1


def cat(parts: Sequence[Any], dim: int) -> Symbol:
    tape = next(part.tape for part in parts if isinstance(part, Symbol))
    alike = tape.alike(parts)
    return tape.op("Concat", alike, alike[0].dtype, axis=dim)


def stack(parts: Sequence[Symbol], dim: int = 0) -> Symbol:
    return cat([part.apply("Unsqueeze", [dim]) for part in parts], dim)
