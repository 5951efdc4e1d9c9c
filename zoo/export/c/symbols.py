"""Stand-ins for tensors of known shape, which record the terms that are computed from them.

A term is one number or a flat array. Slicing, reshaping and broadcasting are done by PyTorch
itself, on a tensor of the places in that array.
"""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

MASKS = ("gt", "ge", "eq", "and", "or", "not")
_REARRANGING = (
    *("reshape", "view", "flatten", "unflatten", "squeeze", "unsqueeze", "transpose", "permute"),
    *("movedim", "expand", "repeat", "repeat_interleave", "flip", "roll", "unfold", "contiguous"),
    *("split", "chunk", "unbind", "index_select"),
)


@dataclass(eq=False)
class Term:
    """An operation on each element, or one of these, with its `data`.

    literal   a number                    view     the operand's place for each element
    constant  a flat tensor               joined   the places that each operand fills
    stored    a variable's name in C      product  the matrix by which the operand is multiplied
    sum, max  how many elements in a row make one result
    """

    kind: str
    operands: tuple["Term", ...] = ()
    data: Any = None
    size: int = 0  # 0 for a number, which stands for any number of equal elements
    name: str = ""  # of the Python variable that held it

    def equals(self, number: float) -> bool:
        return self.kind == "literal" and self.data == number


def walk(roots: Sequence[Term]) -> Iterator[Term]:
    """Yield these terms and all that they depend on, once each."""
    seen, waiting = set(roots), list(dict.fromkeys(roots))
    for term in waiting:
        yield term
        waiting += [each for each in dict.fromkeys(term.operands) if each not in seen]
        seen.update(term.operands)


def _term(kind: str, *operands: Term) -> Term:
    """Each simplification gives the same number, to the last bit, for finite operands."""
    a, b = operands[0], operands[-1]
    if (kind in ("add", "sub") and b.equals(0)) or (kind in ("mul", "div") and b.equals(1)):
        return a
    if (kind == "add" and a.equals(0)) or (kind == "mul" and a.equals(1)):
        return b
    if (kind == "mul" and (a.equals(0) or b.equals(0))) or (kind == "sub" and a is b):
        return Term("literal", data=0.0)
    if kind == "gt" and b.equals(0) and a.kind in ("real", "sub"):
        return a.operands[0] if a.kind == "real" else _term("gt", *a.operands)
    return Term(kind, operands, size=max(each.size for each in operands))


def with_zeros(term: Term, known: dict[Term, Term]) -> Term:
    """Return what is left of a term where those in `known` are 0. It adds to `known`."""
    if term not in known:
        operands = tuple(with_zeros(each, known) for each in term.operands)
        new = Term(term.kind, operands, term.data, term.size, term.name)
        if operands == term.operands:
            new = term
        elif term.kind in ("view", "sum", "product") and operands[0].equals(0):
            new = operands[0]
        elif term.kind in ("add", "sub", "mul"):
            simpler = _term(term.kind, *operands)
            new = new if simpler.operands == operands else simpler
        known[term] = new
    return known[term]


def _name_variables() -> None:
    """So that the C has the names of the Python code that is being traced."""
    frame: Any = sys._getframe(1)
    while frame.f_globals.get("__name__", "").startswith((__name__, "torch")):
        frame = frame.f_back
    if frame.f_globals.get("__package__") == __package__:
        return
    for name, value in frame.f_locals.items():
        if isinstance(value, Symbol) and not value.term.name and name.isascii():
            value.term.name = name.strip("_")


def symbol(value: Any) -> "Symbol":
    """Return a symbol, a tensor or a number as a symbol."""
    if isinstance(value, Symbol):
        return value
    values = torch.as_tensor(value).detach().cpu()
    flat = values.flatten().float()
    if len(flat) > 1 and (flat != flat[0]).any():
        result = Symbol(Term("constant", data=flat, size=len(flat)), values.shape)
    else:
        number = float(values.flatten()[0]) if isinstance(value, Tensor) and len(flat) else value
        result = Symbol(Term("literal", data=float(number) if len(flat) else 0.0), values.shape)
    return result > 0 if values.dtype == torch.bool else result


def stored(name: str, *shape: int, is_array: bool | None = None) -> "Symbol":
    """Return a variable of the C program. By default it is no array if it has one element."""
    size = math.prod(shape)
    is_array = size > 1 if is_array is None else is_array
    return Symbol(Term("stored", data=name, size=size * is_array), shape)


def _each(kind: str, *values: Any) -> "Symbol":
    _name_variables()
    symbols = [symbol(value) for value in values]
    if kind not in ("and", "or", "not", "real"):
        symbols = [x if kind == "where" and not k else x.float() for k, x in enumerate(symbols)]
    shape = torch.broadcast_shapes(*(each.shape for each in symbols))
    if not shape.numel():
        return symbol(torch.zeros(shape))
    return Symbol(_term(kind, *(each.expand(shape).term for each in symbols)), shape)


def _method(kind: str, reflected: bool = False) -> Any:
    if reflected:
        return lambda self, other: _each(kind, other, self)
    return lambda self, *others: _each(kind, self, *others)


class Symbol:
    """Has those methods of a tensor that the exported code calls. Every real is a C float."""

    requires_grad, device = False, torch.device("cpu")

    def __init__(self, term: Term, shape: Sequence[int]) -> None:
        self.term, self.shape, self.ndim = term, torch.Size(shape), len(shape)
        self.dtype = torch.bool if term.kind in MASKS else torch.float32

    __add__, __radd__ = _method("add"), _method("add", True)
    __sub__, __rsub__ = _method("sub"), _method("sub", True)
    __mul__, __rmul__ = _method("mul"), _method("mul", True)
    __truediv__, __rtruediv__, div = _method("div"), _method("div", True), _method("div")
    __gt__, __lt__ = _method("gt"), _method("gt", True)
    __ge__, __le__, eq = _method("ge"), _method("ge", True), _method("eq")
    __and__, __or__, __invert__ = _method("and"), _method("or"), _method("not")
    __neg__, abs, floor = _method("neg"), _method("fabsf"), _method("floorf")
    exp, log, log1p = _method("expf"), _method("logf"), _method("log1pf")
    sqrt, tanh, asinh = _method("sqrtf"), _method("tanhf"), _method("asinhf")
    round, erf = _method("nearbyintf"), _method("erff")

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, (first, *others), kwargs = function.__name__, args, kwargs or {}
        if name in ("cat", "stack"):
            return _joined(function, first, *others, **kwargs)
        if name == "where":
            return (
                _each("where", *args) if function is torch.where else symbol(first).where(*others)
            )
        if name == "to" and not isinstance(first, Symbol):
            return first.to(others[0].dtype)
        first = symbol(first)
        method = getattr(first, name, None) or getattr(first, f"__{name}__", None)
        return (method or getattr(first, name))(*others, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name not in _REARRANGING:
            raise AttributeError(f"the operation '{name}' is not traced")
        return lambda *a, **k: self._rearranged(lambda places: getattr(places, name)(*a, **k))

    def __getitem__(self, index: Any) -> "Symbol":
        return self._rearranged(lambda places: places[index])

    def _rearranged(self, move: Callable[[Tensor], Any]) -> Any:
        moved = move(torch.arange(self.shape.numel()).reshape(self.shape))
        return self._at(moved) if isinstance(moved, Tensor) else tuple(map(self._at, moved))

    def _at(self, places: Tensor) -> "Symbol":
        term, flat = self.term, places.flatten()
        if not len(flat):
            return symbol(torch.zeros(places.shape))
        if not term.size or torch.equal(flat, torch.arange(term.size)):
            return Symbol(term, places.shape)
        if self.dtype == torch.bool:
            return self.float()._at(places) > 0
        if term.kind == "view":
            (term,), flat = term.operands, term.data[flat]
        return Symbol(Term("view", (term,), flat, len(flat) * (len(flat) > 1)), places.shape)

    def __bool__(self) -> bool:
        raise NotImplementedError("a branch on a tensor's value is not traced; use torch.where")

    def __len__(self) -> int:
        return self.shape[0]

    def __eq__(self, other: Any) -> "Symbol":  # type: ignore[override]
        return self.eq(other)

    def size(self, dim: int) -> int:
        return self.shape[dim]

    def float(self) -> "Symbol":
        return _each("real", self) if self.dtype == torch.bool else self

    double = float

    def to(self, like: Any) -> "Symbol":
        if not getattr(like, "dtype", like).is_floating_point:
            raise NotImplementedError("a conversion to whole numbers is not traced")
        return self.float()

    def detach(self) -> "Symbol":
        return self

    def zeros_like(self) -> "Symbol":
        return 0 * self

    def where(self, condition: Any, otherwise: Any) -> "Symbol":
        return _each("where", condition, self, otherwise)

    def maximum(self, other: Any) -> "Symbol":
        return _each("where", self < other, other, self)

    def minimum(self, other: Any) -> "Symbol":
        return _each("where", self > other, other, self)

    def clamp(self, min: Any = None, max: Any = None) -> "Symbol":
        raised = self if min is None else self.maximum(min)
        return raised if max is None else raised.minimum(max)

    def relu(self, inplace: bool = False) -> "Symbol":
        return self.maximum(0)

    def sign(self) -> "Symbol":
        return (self > 0).float() - (self < 0).float()

    def sigmoid(self) -> "Symbol":
        return 1 / (1 + (-self).exp())

    def square(self) -> "Symbol":
        return self * self

    def __pow__(self, exponent: Any) -> "Symbol":
        if not isinstance(exponent, int) or exponent < 1:
            return _each("powf", self, exponent)
        if exponent == 1:
            return self
        even = (self ** (exponent // 2)).square()
        return even * self if exponent % 2 else even

    def softmax(self, dim: int) -> "Symbol":
        shares = (self - self.amax(dim, True)).exp()
        return shares / shares.sum(dim, True)

    def sum(self, dim: int, keepdim: bool = False) -> "Symbol":
        return self._reduced("sum", dim, keepdim)

    def mean(self, dim: int, keepdim: bool = False) -> "Symbol":
        return self.sum(dim, keepdim) / self.shape[dim]

    def amax(self, dim: int, keepdim: bool = False) -> "Symbol":
        return self._reduced("max", dim, keepdim)

    def _reduced(self, kind: str, dim: int, keepdim: bool) -> "Symbol":
        _name_variables()
        rows = self.float().movedim(dim, -1)
        shape, results = rows.shape[:-1], rows.shape[:-1].numel()
        term = Term(kind, (rows.term,), rows.shape[-1], results * (results > 1))
        return Symbol(term, shape).unsqueeze(dim) if keepdim else Symbol(term, shape)

    def __matmul__(self, matrix: Any) -> "Symbol":
        if not isinstance(matrix, Tensor) or matrix.ndim != 2:
            raise NotImplementedError("only a product with a constant matrix is traced")
        _name_variables()
        shape = torch.Size([*self.shape[:-1], matrix.shape[1]])
        if not matrix.numel():
            return symbol(torch.zeros(shape))
        term = Term("product", (self.float().term,), matrix.detach().float(), shape.numel())
        return Symbol(as_number(term) if term.size == 1 else term, shape)

    def linear(self, weight: Tensor, bias: Tensor | None = None) -> "Symbol":
        return self @ weight.T + (0 if bias is None else bias)


def as_number(term: Term) -> Term:
    """Return the only element of an array, and a number as it is."""
    return Term("view", (term,), torch.tensor([0])) if term.size else term


def _joined(join: Any, parts: Sequence[Any], *args: Any, **options: Any) -> Symbol:
    _name_variables()
    symbols = [symbol(part).float() for part in parts]
    sizes = [each.shape.numel() for each in symbols]
    numbered = zip(torch.arange(sum(sizes)).split(sizes), symbols, strict=True)
    order = join([numbers.reshape(each.shape) for numbers, each in numbered], *args, **options)
    filled: Mapping[int, Tensor] = {
        k: places for k, places in enumerate(order.flatten().argsort().split(sizes)) if sizes[k]
    }
    operands = tuple(symbols[k].term for k in filled)
    if len(operands) == 1:
        return Symbol(operands[0], order.shape)
    return Symbol(Term("joined", operands, list(filled.values()), order.numel()), order.shape)
