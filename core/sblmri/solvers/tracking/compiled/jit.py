"""How the hot loops are compiled."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Enough freedom to vectorise sums. NaN and infinity keep their meaning, so a breakdown stays visible.
    "fastmath": {"contract", "reassoc", "nsz"},
    # The loops allocate nothing, so they can do without reference counts, which cost an atomic write per slice.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}
_INTERNAL: dict[str, Any] = {"no_cpython_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if there is a writable place for it."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop that only kernels may call. Leaving out its Python entry point shortens the compilation."""
    return numba.njit(**_INTERNAL, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small function that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, **_INTERNAL, **_OPTIONS)(function)
