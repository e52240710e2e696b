"""How the hot loops are compiled, and when their machine code on disk is still good."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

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
    *(_FOLDER.parent / f"{name}.py" for name in ("hierarchy", "passes", "planes")),
)
"""Every file that a kernel takes a function or a constant from."""

_FINGERPRINT = hashlib.sha256(b"".join(path.read_bytes() for path in SOURCES)).hexdigest()


class _CacheOfAllSources(FunctionCache):
    """Numba itself notices a change only in a kernel's own file, and would go on running a helper's old code."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _FINGERPRINT

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """A cache that cannot be read is emptied. It may be cut short, or name a class that an upgrade has removed."""
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            self.flush()
            return None


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if there is a writable place for it."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):
        dispatcher._cache = _CacheOfAllSources(function)
    return dispatcher


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop that only kernels may call. Leaving out its Python entry point shortens the compilation."""
    return numba.njit(**_INTERNAL, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small function that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, **_INTERNAL, **_OPTIONS)(function)
