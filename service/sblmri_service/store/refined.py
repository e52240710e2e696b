"""A session's refined results, in a database of their own, so that writing them never holds up a live frame."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sblmri_service.store import arrays, results
from sblmri_service.store.database import create_database, refusing_when_full


class RefinedStore(results.ResultStore):
    """The catalog says how many of its results belong to the current refinement."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder / "refined.sqlite")

    def begin(self, survey: Mapping[str, np.ndarray]) -> None:
        """Drop any earlier refinement, and keep what all windows of the new one share."""
        if not self._path.exists():
            with refusing_when_full():
                create_database(self._path, results.SCHEMA)
        with self._transaction() as connection:
            connection.execute("DELETE FROM results")
            connection.execute("DELETE FROM arrays")
            arrays.write_arrays(connection, 0, "survey", survey)

    def read_progress(self) -> tuple[dict[str, np.ndarray], int]:
        """What `begin` was given, if anything, and how many results have come since."""
        if not self._path.exists():
            return {}, 0
        with self._connection("read") as connection:
            (count,) = connection.execute("SELECT count(*) FROM results").fetchone()
            return arrays.read_arrays(connection, 0, "survey"), count
