"""Sixteen single-precision numbers as one value inside a kernel.

LLVM maps the type to whatever vector registers the processor has. Filters and butterflies written on it run
several times as fast as loops left to the auto-vectoriser, whose set-up costs as much as a 256-pixel row.
`load` and `store` index an array's memory as if it were flat, and check no bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

from sblmri.solvers.tracking.planes import LANES

Lanes = Any

intrinsic: Any = extending.intrinsic
"""Callers leave out the first argument of an intrinsic, which its declared type does not know."""

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDICES = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _element(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _load(builder: Any, element: Any, vector: Any = _VECTOR) -> Any:
    return builder.load(builder.bitcast(element, vector.as_pointer()), align=4, typ=vector)


def _splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INDICES, None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _load(builder, _element(context, builder, array, *arguments))

    return (_lanes(array, types.intp), emit) if _is_floats(array) else None


@intrinsic
def load_doubled(_: Any, array: Any, index: Any) -> Any:
    """Half as many numbers as `load`, each in two neighbouring lanes."""
    half = ir.VectorType(ir.FloatType(), LANES // 2)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = _load(builder, _element(context, builder, array, *arguments), half)
        return builder.shuffle_vector(numbers, numbers, ir.Constant(_INDICES, [lane // 2 for lane in range(LANES)]))

    return (_lanes(array, types.intp), emit) if _is_floats(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        element = _element(context, builder, array, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(element, _VECTOR.as_pointer()), align=4)

    return (types.void(array, types.intp, _lanes), emit) if _is_floats(array) else None


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """`number` in every lane."""
    return _lanes(types.float32), lambda context, builder, signature, arguments: _splat(builder, arguments[0])


@intrinsic
def halves(_: Any, evens: Any, odds: Any, index: Any, reads: Any, taps: Any) -> Any:
    """Σ taps[t] · load(evens, index + reads[t]) over even t, and the same of `odds` over odd t.

    A number `reads` stands for its multiples. `taps` is a tuple, and the sums are written out, since LLVM turns a
    loop over a tuple into a jump for every term.
    """
    listed = isinstance(reads, types.Array)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        origins = [
            _element(context, builder, *pair, arguments[2]) for pair in zip((evens, odds), arguments, strict=False)
        ]
        sums: list[Any] = [None, None]
        for t in range(taps.count):
            count = context.get_constant(types.intp, t)
            if listed:
                offset = builder.load(_element(context, builder, reads, arguments[3], count))
            else:
                offset = builder.mul(arguments[3], count)
            tap = _splat(builder, builder.extract_value(arguments[4], t))
            term = builder.fmul(tap, _load(builder, builder.gep(origins[t % 2], [offset])), flags=("contract",))
            sums[t % 2] = term if t < 2 else builder.fadd(sums[t % 2], term, flags=("contract",))
        return context.make_tuple(builder, signature.return_type, sums)

    signature = types.UniTuple(_lanes, 2)(evens, odds, types.intp, reads if listed else types.intp, taps)
    return (signature, emit) if _is_floats(evens) and _is_floats(odds) else None


@intrinsic
def interleave(_: Any, left: Any, right: Any) -> Any:
    """left[0], right[0], left[1], right[1], … as two values."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]
        masks = [ir.Constant(_INDICES, half) for half in (order[:LANES], order[LANES:])]
        return context.make_tuple(
            builder, signature.return_type, [builder.shuffle_vector(*arguments, m) for m in masks]
        )

    return types.UniTuple(_lanes, 2)(_lanes, _lanes), emit


def _define(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _lanes(_lanes, _lanes), emit

    @overload(python_operator, jit_options={"forceinline": True})
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if left == right == _lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
