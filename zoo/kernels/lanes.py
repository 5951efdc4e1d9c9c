"""A Numba type for the values of 32 or 64 neurons at once.

Arithmetic, comparisons and `&`, `|`, `~` work lane by lane, and a number stands for that number
in every lane. Each operation is one LLVM vector instruction, so a loop written with lanes
vectorises by construction, on any processor, and its variables can stay in registers.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

# Four AVX registers: enough independent work to hide the delay from one step to the next, and
# little enough that a neuron's state fits into the registers. Spikes do not depend on it.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 64 if "+avx512f" in _FEATURES else 32

Lanes = Any  # for annotations

_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


_MASK = _Lanes(types.boolean)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def _kind_of(*kinds: Any) -> _Lanes | None:
    """The one type of lanes among operands that are otherwise numbers."""
    found = {kind for kind in kinds if not isinstance(kind, types.Number)}
    kind = found.pop() if len(found) == 1 else None
    return kind if isinstance(kind, _Lanes) else None


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: _Lanes) -> Any:
    """`value` as lanes of `kind`: a number goes into every lane."""
    if isinstance(given, _Lanes):
        return value
    empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
    one = builder.insert_element(empty, context.cast(builder, value, given, kind.dtype), _INDEX(0))
    return builder.shuffle_vector(one, empty, ir.Constant(ir.VectorType(_INDEX, LANES), None))


def _llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _suffix(vector: Any) -> str:
    return f"v{LANES}{vector.element.intrinsic_name}"


def _binary(name: str, of_reals: str, of_integers: str, comparison: str = "") -> None:
    """Give lanes the operator `name`, as the builder's methods of those names."""

    def result(left: Any, right: Any) -> Any:
        kind = _kind_of(left, right)
        return _MASK if kind and comparison else kind

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind: Any = _kind_of(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        operands = [_spread(context, builder, value, given, kind) for value, given in pairs]
        spelt = of_reals if isinstance(kind.dtype, types.Float) else of_integers
        if spelt == "icmp":
            spelt += "_signed" if kind.dtype.signed else "_unsigned"
        method = getattr(builder, spelt)
        return method(comparison, *operands) if comparison else method(*operands)

    for spelling in (name,) if comparison else (name, "i" + name.rstrip("_")):
        function = getattr(operator, spelling)
        type_callable(function)(lambda _: result)
        for operands in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(function, *operands)(generate)


def _unary(function: Callable[..., Any], generate: Callable[[Any, Any], Any]) -> None:
    type_callable(function)(lambda _: lambda operand: _kind_of(operand))
    lower_builtin(function, _Lanes)(lambda _, builder, __, values: generate(builder, values[0]))


_binary("add", "fadd", "add")
_binary("sub", "fsub", "sub")
_binary("mul", "fmul", "mul")
_binary("truediv", "fdiv", "udiv")
_binary("and_", "", "and_")
_binary("or_", "", "or_")
_binary("xor", "", "xor")
_binary("rshift", "", "lshr")
for _name, _sign in {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}.items():
    _binary(_name, "fcmp_ordered", "icmp", _sign)
_unary(operator.neg, lambda builder, x: builder.fneg(x))
_unary(operator.invert, lambda builder, x: builder.not_(x))
_unary(abs, lambda builder, x: _llvm(builder, f"llvm.fabs.{_suffix(x.type)}", x.type, x))


@intrinsic
def where(_: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    """As `torch.where`. One of the two values may be a number."""
    kind: Any = _kind_of(if_true, if_false)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], signature.args[1:], strict=True)
        return builder.select(values[0], *(_spread(context, builder, *p, kind) for p in pairs))

    return kind(mask, if_true, if_false), generate


@intrinsic
def positive_part(_: Any, lanes: Any) -> Any:
    """max(lanes, 0), in one instruction where `where` would take two."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0].type
        larger = _llvm(builder, f"llvm.maxnum.{_suffix(vector)}", vector, values[0], vector(None))
        larger.fastmath.add("nnan")
        larger.fastmath.add("nsz")
        return larger

    return lanes(lanes), generate


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, with the dtype of `like`: an array or lanes."""
    kind = _Lanes(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[1], signature.args[1], kind)

    return kind(like, value), generate


@intrinsic
def lane_numbers(_: Any) -> Any:
    """0, 1, 2, ... as int32."""
    numbers = ir.Constant(ir.VectorType(_INDEX, LANES), list(range(LANES)))
    return _Lanes(types.int32)(), lambda *_: numbers


@intrinsic
def converted(_: Any, lanes: Any, like: Any) -> Any:
    """A mask or small counts, between integers and reals, in the dtype of `like`."""
    kind = _Lanes(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if isinstance(kind.dtype, types.Float):
            convert = builder.sitofp if lanes.dtype == types.int32 else builder.uitofp
            return convert(values[0], context.get_value_type(kind))
        convert = builder.fptoui if isinstance(lanes.dtype, types.Float) else builder.zext
        return convert(values[0], context.get_value_type(kind))

    return kind(lanes, like), generate


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """A mask as an integer, whose lowest bit is lane 0."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), generate


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """2ⁿ for a whole n within the dtype's range, held as a real."""
    width = exponent.dtype.bitwidth
    bias, mantissa_bits = {32: (127, 23), 64: (1023, 52)}[width]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = ir.VectorType(ir.IntType(width), LANES)
        biased = builder.add(builder.fptosi(values[0], words), words([bias] * LANES))
        return builder.bitcast(builder.shl(biased, words([mantissa_bits] * LANES)), values[0].type)

    return exponent(exponent), generate


def _transfer(
    context: Any, builder: Any, kind: Any, array: Any, row: int, lanes: Any, partial: bool
) -> Any:
    """Load (`lanes` is None) or store a row of an array whose last axis is contiguous."""
    fields = context.make_array(kind)(context, builder, array)
    vector = context.get_value_type(_Lanes(kind.dtype))
    stride = builder.extract_value(fields.strides, 0)
    offset = builder.mul(stride, stride.type(row))
    start = builder.gep(builder.bitcast(fields.data, cgutils.voidptr_t), [offset])
    pointer, alignment = builder.bitcast(start, vector.as_pointer()), kind.dtype.bitwidth // 8
    if not partial:
        if lanes is None:
            return builder.load(pointer, align=alignment)
        return builder.store(lanes, pointer, align=alignment)

    length = builder.extract_value(fields.shape, kind.ndim - 1)
    result = cgutils.alloca_once(builder, vector)
    # Masked moves are slow on some processors, so a full row goes without.
    with builder.if_else(builder.icmp_signed(">=", length, length.type(LANES))) as (full, short):
        with full:
            moved = _transfer(context, builder, kind, array, row, lanes, partial=False)
            if lanes is None:
                builder.store(moved, result)
        with short:
            lowest = builder.sub(builder.shl(length.type(1), length), length.type(1))
            mask = builder.bitcast(
                builder.trunc(lowest, ir.IntType(LANES)), context.get_value_type(_MASK)
            )
            place = (pointer, _INDEX(alignment), mask)
            if lanes is None:
                name = f"llvm.masked.load.{_suffix(vector)}.p0"
                builder.store(_llvm(builder, name, vector, *place, vector(None)), result)
            else:
                name = f"llvm.masked.store.{_suffix(vector)}.p0"
                _llvm(builder, name, ir.VoidType(), lanes, *place)
    return builder.load(result)


def _loader(partial: bool) -> Any:
    @intrinsic
    def load(_: Any, array: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _transfer(context, builder, array, values[0], 0, None, partial)

        return _Lanes(array.dtype)(array), generate

    return load


def _storer(partial: bool) -> Any:
    @intrinsic
    def store(_: Any, array: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            _transfer(context, builder, array, values[0], 0, values[1], partial)

        return types.none(array, _Lanes(array.dtype)), generate

    return store


# load(row) and store(row, lanes) need a row of LANES items. The other two also take a shorter
# one: the lanes beyond its end are loaded as zero, and are not stored.
load, load_some = _loader(partial=False), _loader(partial=True)
store, store_some = _storer(partial=False), _storer(partial=True)


@intrinsic(prefer_literal=True)
def load_rows(_: Any, matrix: Any, rows: Any) -> Any:
    """`load_some` of each row, as a tuple. `rows` is their number, and must be a constant."""
    result = types.UniTuple(_Lanes(matrix.dtype), rows.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = [
            _transfer(context, builder, matrix, values[0], row, None, partial=True)
            for row in range(len(result))
        ]
        return context.make_tuple(builder, result, loaded)

    return result(matrix, rows), generate


@intrinsic
def store_rows(_: Any, matrix: Any, rows: Any) -> Any:
    """`store_some` for each item of a tuple."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for row, lanes in enumerate(cgutils.unpack_tuple(builder, values[1])):
            _transfer(context, builder, matrix, values[0], row, lanes, partial=True)

    return types.none(matrix, rows), generate
