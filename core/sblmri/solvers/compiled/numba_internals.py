"""All that touches Numba's private parts, and so all that a new release of Numba may break.

`kernel`, `part` and `inline` compile a loop. The rest is what Numba lacks for threads to work together inside a
kernel: atomic words, and calls through an address.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import caching, cgutils, compiler
from numba.misc.appdirs import AppDirs

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums are never reordered: freshly compiled code and cached code would order them differently, and differ in
    # their last bits. NaN and infinity keep their meaning, so a breakdown stays visible.
    "fastmath": {"contract", "nsz"},
    # The loops allocate nothing, so they can do without reference counts, which cost an atomic write per slice.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True}

_FOLDER = Path(__file__).parent
SOURCES = (
    *sorted(_FOLDER.glob("*.py")),
    *(_FOLDER.parent / "tracking" / f"{name}.py" for name in ("prior", "backend")),
)
"""Every file that a kernel takes a function or a constant from."""

_FINGERPRINT = hashlib.sha256(b"".join(path.read_bytes() for path in SOURCES)).hexdigest()

_WORD = ir.IntType(64)
_PLACES = 3
_ENTRY = ir.FunctionType(_WORD, [_WORD] * (1 + _PLACES))

intrinsic: Any = extending.intrinsic
"""Callers leave out the first argument of an intrinsic, which its declared type does not know."""


class _Cache(caching.FunctionCache):
    """Machine code on disk, which is only ever a convenience. It differs from Numba's own cache in three ways.

    A change in any of the `SOURCES` outdates it, not only one in the kernel's own file. It is read from a folder that
    cannot be written to. And a failure to save it is no error.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(inspect.getfile(function))
        own = caching._CacheLocator.get_suitable_cache_subpath(str(source))
        given = [Path(numba.config.CACHE_DIR, own)] if numba.config.CACHE_DIR else []  # type: ignore[attr-defined]
        folders = [*given, source.parent / "__pycache__", Path(AppDirs("numba", False).user_cache_dir, own)]
        name = f"{source.stem}.{function.__name__}.py{sys.version_info.major}{sys.version_info.minor}"
        self._files = [caching.IndexDataCacheFile(str(folder), name, _FINGERPRINT) for folder in folders]
        self._name, self._py_func, self._cache_path = repr(function), function, str(folders[0])

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        for file in self._files:
            try:
                if (payload := file.load(self._index_key(sig, target_context.codegen()))) is not None:
                    return compiler.CompileResult._rebuild(target_context, *payload)
            except Exception:  # It may be cut short, or name a class that an upgrade has removed.
                _forget(file)
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        for file in self._files if not data.library.has_dynamic_globals else ():
            try:
                Path(file._cache_path).mkdir(parents=True, exist_ok=True)
                file.save(self._index_key(sig, data.codegen), data._reduce())
                return
            except OSError:  # The index is written first, and may now point at an older kernel's code.
                _forget(file)

    def flush(self) -> None:
        for file in self._files:
            _forget(file)


def _forget(file: Any) -> None:
    with suppress(OSError):
        Path(file._index_path).unlink()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if there is a place for it."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _Cache(function)
    return dispatcher


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop that only kernels may call. Leaving out its Python entry point shortens the compilation."""
    return numba.njit(**_INTERNAL, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small function that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, **_INTERNAL, **_OPTIONS)(function)


def element(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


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
        status, _ = convention.call_function(inside, function, described.restype, described.argtypes, [first, *rest])
        inside.ret(inside.zext(status.is_error, _WORD))
        return context.make_tuple(builder, signature.return_type, [builder.ptrtoint(p, _WORD) for p in (entry, data)])

    return types.UniTuple(types.int64, 2)(), emit


@intrinsic
def repeat(_: Any, entry: Any, data: Any, words: Any) -> Any:
    """The call's first argument is a tuple, and three `words` replace the start of it. Returns 1 if it raised."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function = builder.inttoptr(arguments[0], _ENTRY.as_pointer())
        return builder.call(function, [arguments[1], *cgutils.unpack_tuple(builder, arguments[2])])

    return types.int64(types.int64, types.int64, types.UniTuple(types.int64, _PLACES)), emit
