"""Several single-precision numbers as one value inside a kernel.

LLVM maps the type to whatever vector registers the processor has. Filters and butterflies written on it run
several times as fast as loops left to the auto-vectoriser, whose set-up costs as much as a 256-pixel row.
`load` and `store` index an array's memory as if it were flat, and check no bounds.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, overload, register_model

from sblmri.solvers.compiled.numba_internals import element, intrinsic
from sblmri.solvers.tracking.backend import LANES

STRIP = 8
"""The lanes of the FFT. With more, a butterfly would not fit in sixteen registers, nor a strip in the first cache."""

Lanes = Any


class _LanesType(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(name=f"Lanes{count}")
        self.count = count


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _vector(numba_type.count))


def _vector(count: int) -> Any:
    return ir.VectorType(ir.FloatType(), count)


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _load(builder: Any, pointer: Any, count: int = LANES) -> Any:
    return builder.load(builder.bitcast(pointer, _vector(count).as_pointer()), align=4, typ=_vector(count))


def _splat(builder: Any, number: Any, count: int = LANES) -> Any:
    first = builder.insert_element(ir.Constant(_vector(count), None), number, ir.IntType(32)(0))
    return _shuffled(builder, first, first, [0] * count)


def _of_width(count: int) -> tuple[Any, Any]:
    """`load(array, index)`, and `splat(number)`, which puts it in every lane."""

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _load(builder, element(context, builder, array, *arguments), count)

        return (_LanesType(count)(array, types.intp), emit) if _is_floats(array) else None

    @intrinsic
    def splat(_: Any, number: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return _splat(builder, arguments[0], count)

        return _LanesType(count)(types.float32), emit

    return load, splat


_lanes = _LanesType(LANES)
load, splat = _of_width(LANES)
load_strip, splat_strip = _of_width(STRIP)


@intrinsic
def splat_at(_: Any, array: Any, index: Any) -> Any:
    """One of an array's numbers in every lane of a strip, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, builder.load(element(context, builder, array, *arguments), typ=ir.FloatType()), STRIP)

    return (_LanesType(STRIP)(array, types.intp), emit) if _is_floats(array) else None


@intrinsic
def load_doubled(_: Any, array: Any, index: Any) -> Any:
    """Half as many numbers as `load`, each in two neighbouring lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = _load(builder, element(context, builder, array, *arguments), LANES // 2)
        return _shuffled(builder, numbers, numbers, [lane // 2 for lane in range(LANES)])

    return (_lanes(array, types.intp), emit) if _is_floats(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = element(context, builder, array, *arguments[:2])
        builder.store(arguments[2], builder.bitcast(pointer, _vector(value.count).as_pointer()), align=4)

    return (types.void(array, types.intp, value), emit) if _is_floats(array) else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Have a number on its way to the second-level cache. It may lie beyond the array: this never faults."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.bitcast(element(context, builder, array, *arguments), ir.IntType(8).as_pointer())
        to_read, locality, is_data = map(ir.IntType(32), (0, 2, 1))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *[ir.IntType(32)] * 3])
        function = builder.module.globals.get(name := "llvm.prefetch.p0") or ir.Function(builder.module, kind, name)
        builder.call(function, [pointer, to_read, locality, is_data])

    return (types.void(array, types.intp), emit) if _is_floats(array) else None


@intrinsic
def halves(_: Any, evens: Any, odds: Any, index: Any, reads: Any, taps: Any) -> Any:
    """Σ taps[t] · load(evens, index + reads[t]) over even t, and the same of `odds` over odd t.

    A number `reads` stands for its multiples. `taps` is a tuple, and the sums are written out, since LLVM turns a
    loop over a tuple into a jump for every term.
    """
    listed = isinstance(reads, types.Array)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        origins = [
            element(context, builder, *pair, arguments[2]) for pair in zip((evens, odds), arguments, strict=False)
        ]
        sums: list[Any] = [None, None]
        for t in range(taps.count):
            count = context.get_constant(types.intp, t)
            if listed:
                offset = builder.load(element(context, builder, reads, arguments[3], count))
            else:
                offset = builder.mul(arguments[3], count)
            tap = _splat(builder, builder.extract_value(arguments[4], t))
            term = builder.fmul(tap, _load(builder, builder.gep(origins[t % 2], [offset])), flags=("contract",))
            sums[t % 2] = term if t < 2 else builder.fadd(sums[t % 2], term, flags=("contract",))
        return context.make_tuple(builder, signature.return_type, sums)

    signature = types.UniTuple(_lanes, 2)(evens, odds, types.intp, reads if listed else types.intp, taps)
    return (signature, emit) if _is_floats(evens) and _is_floats(odds) else None


@intrinsic
def transpose(_: Any, source: Any, source_rows: Any, target: Any, target_rows: Any) -> Any:
    """Swap rows and lanes between `STRIP` rows of two strips. The rows are listed, or follow on from a number."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def place(side: int, row: int, part: int) -> Any:
            number, rows = context.get_constant(types.intp, row), signature.args[side + 1]
            if isinstance(rows, types.Array):
                number = builder.load(element(context, builder, rows, arguments[side + 1], number))
            else:
                number = builder.add(number, arguments[side + 1])
            index = builder.add(builder.mul(number, number.type(2 * STRIP)), number.type(part * STRIP))
            return element(context, builder, signature.args[side], arguments[side], index)

        for part in (0, 1):
            rows = [_load(builder, place(0, row, part), STRIP) for row in range(STRIP)]
            # Swap the off-diagonal blocks of 1, 2, 4, … numbers.
            for size in (1 << bit for bit in range(STRIP.bit_length() - 1)):
                upper = [lane + (STRIP - size) * bool(lane & size) for lane in range(STRIP)]
                orders = upper, [lane + size for lane in upper]
                for row in (row for row in range(STRIP) if not row & size):
                    pair = rows[row], rows[row + size]
                    rows[row], rows[row + size] = (_shuffled(builder, *pair, order) for order in orders)
            for row, value in enumerate(rows):
                builder.store(value, builder.bitcast(place(2, row, part), _vector(STRIP).as_pointer()), align=4)

    return (types.void(source, source_rows, target, target_rows), emit) if _is_floats(source) else None


def _define(python_operator: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return left(left, right), emit

    @overload(python_operator, jit_options={"forceinline": True})
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, _LanesType) and left == right else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
