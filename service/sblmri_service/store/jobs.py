"""The series that a job makes from a session's frames: the refined ones, one clean beat, or draws.

Each has a database of its own, so that writing it never holds up a live frame.
"""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from sblmri_service.errors import NotFoundError
from sblmri_service.store import arrays, entries
from sblmri_service.store.damage import DamagedError
from sblmri_service.store.database import create_database, refusing_when_full, remove_database
from sblmri_service.store.records import Job
from sblmri_service.store.results import ResultStore


class JobStore(ResultStore):
    """The catalog says how many of its results belong to the current job."""

    def begin(self, survey: Mapping[str, np.ndarray]) -> None:
        """Drop any earlier series, and keep what all windows of the new one share."""
        try:
            self._begin(survey)
        except DamagedError:
            self.discard()
            self._begin(survey)

    def read_progress(self) -> tuple[dict[str, np.ndarray], int]:
        """What `begin` was given, and how many results have come since. A damaged series must be begun again."""
        with suppress(NotFoundError, DamagedError):
            return self.read_arrays("survey", 0)[1], self.count_entries("result")
        return {}, 0

    def keep_job(self, job: Job) -> None:
        """A copy of a job that has ended, from which a lost catalog can be rebuilt."""
        if self.path.exists():
            with self._transaction() as connection:
                entries.write_entry(connection, "job", 0, job.model_dump(mode="json"))

    def read_job(self) -> Job | None:
        with suppress(NotFoundError, DamagedError):
            return Job.model_validate(self.read_entry("job").facts)
        return None

    def discard(self) -> None:
        held = self._held
        self.release()
        remove_database(self.path)
        self.damage.forget(self.series)
        self._held = held

    def _begin(self, survey: Mapping[str, np.ndarray]) -> None:
        if not self.path.exists():
            remove_database(self.path)
            with refusing_when_full(), create_database(self.path, entries.SCHEMA):
                pass
        with self._transaction() as connection:
            connection.execute("DELETE FROM entries")
            connection.execute("DELETE FROM arrays")
            entries.write_entry(connection, "survey", 0, {}, arrays.write_arrays(connection, 0, "survey", survey))
        self._latest = -1, {}
