"""What earlier frames fix for later ones. A server checks this before it stores a frame, without any solver state."""

from dataclasses import dataclass, replace
from typing import Self

from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import GaussianMeasurements, MatrixMeasurements, Measurements, NoncartesianMeasurements


@dataclass(frozen=True)
class Continuity:
    """The counts of a sequence's coils, last matrix's rows and last sample times; None until a frame has set them."""

    coils: int | None = None
    matrix_rows: int | None = None
    timed_samples: int | None = None

    def after(self, measurements: Measurements) -> Self:
        """What holds once `measurements` have joined the sequence. Raises if they cannot."""
        if isinstance(measurements, GaussianMeasurements):
            return self
        if isinstance(measurements, NoncartesianMeasurements):
            return self.with_coils("kspace", len(measurements.kspace))._with_times(measurements)
        if not isinstance(measurements, MatrixMeasurements):
            return self.with_coils("kspace", len(measurements.kspace))
        if measurements.matrix is not None:
            return replace(self, matrix_rows=len(measurements.matrix))
        if self.matrix_rows is None:
            raise InvalidInputError("matrix", "a matrix, since none was sent before", "nothing")
        if len(measurements.y) != self.matrix_rows:
            expected = f"{self.matrix_rows} values, one for each row of the last matrix"
            raise InvalidInputError("y", expected, str(len(measurements.y)))
        return self

    def with_coils(self, field: str, coils: int) -> Self:
        if self.coils not in (None, coils):
            raise InvalidInputError(field, f"{self.coils} coils, as earlier in this sequence", str(coils))
        return replace(self, coils=coils)

    def _with_times(self, frame: NoncartesianMeasurements) -> Self:
        samples = frame.kspace.shape[1]
        if frame.sample_times is not None:
            return replace(self, timed_samples=samples)
        if self.timed_samples is None and frame.field_map is not None:
            raise InvalidInputError("sample_times", "the samples' times, which a field_map needs", "nothing")
        if self.timed_samples not in (None, samples):
            expected = f"new times for {samples} samples, since the last were for {self.timed_samples}"
            raise InvalidInputError("sample_times", expected, "nothing")
        return self
