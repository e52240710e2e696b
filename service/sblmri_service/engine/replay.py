"""Which measurements a solver is fed, given the log and the frames that failed."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sblmri.data.measurements import Measurements
from sblmri_service.store.session import SessionStore


class Inheritance:
    """Coil maps and matrices hold for later frames. Those of a failed frame never reached the state, so they pass
    to the next frame, which would otherwise be solved with older ones without a word."""

    def __init__(self) -> None:
        self._owed: dict[str, Any] = {}

    def given_to(self, measurements: Measurements) -> Measurements:
        missing = {name: value for name, value in self._owed.items() if getattr(measurements, name) is None}
        return replace(measurements, **missing) if missing else measurements

    def note(self, measurements: Measurements, *, failed: bool) -> None:
        lasting = {name: getattr(measurements, name, None) for name in ("maps", "matrix")}
        self._owed = {name: value for name, value in lasting.items() if failed and value is not None}


def replayed(store: SessionStore, start: int, stop: int, inheritance: Inheritance) -> Iterator[Measurements]:
    """The steps that lead from the state before frame `start` to that before frame `stop`."""
    for index in range(start, stop):
        measurements = inheritance.given_to(store.read_frame(index).measurements)
        failed = store.read_result(index).status == "failed"
        inheritance.note(measurements, failed=failed)
        if not failed:
            yield measurements
