"""What Numba lacks for threads to work together inside a kernel: atomic words, and calls through an address."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from sblmri.solvers.tracking.compiled.lanes import element, intrinsic

_WORD = ir.IntType(64)
_PLACES = 3
_ENTRY = ir.FunctionType(ir.VoidType(), [_WORD] * (1 + _PLACES))


@intrinsic
def read(_: Any, words: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(element(context, builder, words, *arguments), "seq_cst", 8, typ=_WORD)

    return types.int64(words, types.intp), emit


@intrinsic
def add(_: Any, words: Any, index: Any, amount: Any) -> Any:
    """Returns the word as it was."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", element(context, builder, words, *arguments[:2]), arguments[2], "seq_cst")

    return types.int64(words, types.intp, types.int64), emit


@intrinsic
def call_c(_: Any, address: Any) -> Any:
    """Call a C function `int f(void)`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.call(builder.inttoptr(arguments[0], ir.FunctionType(ir.IntType(32), []).as_pointer()), [])

    return types.void(types.int64), emit


@intrinsic
def this_call(_: Any) -> Any:
    """Two addresses, with which any thread can `repeat` the present call of a kernel, until that call returns."""

    def emit(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        function, described, convention = builder.function, context.fndesc, context.call_conv
        arguments = convention.decode_arguments(builder, described.argtypes, function)
        packed = cgutils.make_anonymous_struct(builder, list(arguments))
        data = cgutils.alloca_once(builder, packed.type)
        builder.store(packed, data)

        entry = ir.Function(builder.module, _ENTRY, builder.module.get_unique_name("entry"))
        entry.linkage = "internal"
        inside = ir.IRBuilder(entry.append_basic_block())
        first, *rest = cgutils.unpack_tuple(inside, inside.load(inside.inttoptr(entry.args[0], data.type)))
        for index, word in enumerate(entry.args[1:]):
            first = inside.insert_value(first, word, index)
        convention.call_function(inside, function, described.restype, described.argtypes, [first, *rest])
        inside.ret_void()
        return context.make_tuple(builder, signature.return_type, [builder.ptrtoint(p, _WORD) for p in (entry, data)])

    return types.UniTuple(types.int64, 2)(), emit


@intrinsic
def repeat(_: Any, entry: Any, data: Any, words: Any) -> Any:
    """The call's first argument is a tuple, and three `words` replace the start of it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        function = builder.inttoptr(arguments[0], _ENTRY.as_pointer())
        builder.call(function, [arguments[1], *cgutils.unpack_tuple(builder, arguments[2])])

    return types.void(types.int64, types.int64, types.UniTuple(types.int64, _PLACES)), emit
