"""The one exception tree. Everything that sblmri raises on purpose is an `SblmriError`."""

import importlib
import re
import sys
from types import ModuleType


class SblmriError(Exception):
    """A failure whose message is fit to show to a user."""


class InvalidInputError(SblmriError, ValueError):
    """Input that cannot be used: which field, what was expected, and what came."""

    def __init__(self, field: str, expected: str, received: str) -> None:
        super().__init__(field, expected, received)
        self.field = field
        self.expected = expected
        self.received = received

    def __str__(self) -> str:
        return f"{self.field}: expected {self.expected}, got {self.received}"


class SolverError(SblmriError):
    """Valid input on which the solver broke down. The state that went in is still good."""


class MissingExtraError(SblmriError, ImportError):
    """A feature needs an optional dependency that is not installed."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        command = _install_command(extra)
        raise MissingExtraError(f"this needs the '{extra}' extra. To install it, run: {command}") from error


def _install_command(extra: str) -> str:
    """For this very interpreter, from any folder. It names the extra's packages, as sblmri is in no package index."""
    from importlib import metadata, util

    try:
        declared = [each.partition(";") for each in metadata.requires("sblmri") or ()]
    except metadata.PackageNotFoundError:  # Run from a checkout that was never installed.
        declared = []
    wanted = [f'"{name.strip()}"' for name, _, marker in declared if re.search(f"extra == ['\"]{extra}['\"]", marker)]
    python = sys.executable if re.fullmatch(r"[\w./:\\-]+", sys.executable) else f'"{sys.executable}"'
    installer = f"{python} -m pip install" if util.find_spec("pip") else f"uv pip install --python {python}"
    return " ".join([installer, *wanted]) if wanted else f'{installer} ".[{extra}]" (in the sblmri checkout)'
