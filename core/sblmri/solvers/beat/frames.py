"""A scan's frames under one coil model, for as many passes as a solve needs."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from sblmri.calibration import Coils
from sblmri.calibration.survey import surveyed_coils
from sblmri.data.errors import InvalidInputError
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements, Measurements
from sblmri.data.settings import Settings
from sblmri.data.stamp import Stamp
from sblmri.operators.encoding import CartesianEncoding
from sblmri.solvers.beat.parameters import BeatParameters
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.kspace_step import has_signal, within
from sblmri.solvers.refine import survey
from sblmri.solvers.tracking.encoding import FrameEncoding
from sblmri.solvers.tracking.model import Model
from sblmri.solvers.tracking.observation import Observation
from sblmri.solvers.tracking.state import Sensitivity
from sblmri.solvers.tracking.tracker import context_of

HELD_BYTES = 2**28
"""Frames stay in memory up to this size. A longer scan is read again for every pass."""


class Job(NamedTuple):
    """What the caller asked for."""

    settings: Settings
    read: Callable[[], Iterable[Measurements]]
    threads: int | None
    pause: Callable[[], None]
    model: Model
    parameters: BeatParameters
    draws: int
    seed: int


class Frames:
    """`stamps` has every frame's time and place, and `measured` the numbers of the frames that hold any signal.

    K-space is divided by `unit`. `noise` is the calibration's σ² in those terms, which errs on the high side.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.shape = job, job.settings.shape
        self.backend = CompiledBackend(job.settings, job.threads)
        surveyed = survey(job.settings, self._read(), job.model)
        if len(surveyed["moves"]):
            moved = f"a move at frame {surveyed['moves'][0]}"
            raise InvalidInputError("phases", "a slice that stays in its place", moved)
        self._surveyed = within(surveyed, "plane_0_")
        self.stamps, self.measured, self.unit = list[Stamp](), list[int](), 1.0
        self._held: dict[int, KspaceMeasurements] = {}
        noises, warnings, size = [], dict[str, int](), 0
        for number, frame in enumerate(self._read()):
            self.stamps.append(Stamp.of(frame))
            coils = self._coils(frame, number)
            self.is_estimated = coils.estimated
            if not has_signal(job.settings, coils.measurements):
                continue
            if not self.measured:
                self._maps, self.sensitivity = coils.maps, Sensitivity.of(coils)
                self.unit = float(abs(coils.measurements.kspace).max())
                self.context = context_of(job.settings, job.model, self.backend, self.sensitivity)
            elif coils.maps is not self._maps and not np.array_equal(coils.maps, self._maps):
                raise InvalidInputError("maps", "the same maps for a whole beat", f"new ones at frame {number}")
            self.measured.append(number)
            noises.append(coils.noise_variance)
            warnings |= {text: warnings.get(text, 0) + 1 for text in coils.warnings}
            size += sum(getattr(field, "nbytes", 0) for field in vars(coils.measurements).values())
            if size <= HELD_BYTES:
                self._held[number] = self._scaled(coils)
        self.noise = float(np.median(noises or [0])) / self.unit**2 / 2
        self.warnings = tuple(text for text, count in warnings.items() if 2 * count > len(self.measured))

    def observations(self, numbers: Iterable[int]) -> Iterator[tuple[int, Observation]]:
        """The frames of these numbers, in the scan's order."""
        wanted = set(map(int, numbers))
        if wanted <= self._held.keys():
            frames = ((number, self._held[number]) for number in sorted(wanted))
        else:
            frames = ((n, self._scaled(self._coils(frame, n))) for n, frame in enumerate(self._read()) if n in wanted)
        for number, frame in frames:
            self.job.pause()
            yield number, Observation(self.context, self.context.encoding(frame), self.noise, self.unit)

    def energies(self, image: np.ndarray) -> np.ndarray:
        return self.backend.energies(image, self.job.parameters.spread)

    def encoding_with(self, coverage: np.ndarray) -> FrameEncoding:
        """Good for its `normal` alone, which weights the grid by `coverage`, (y, x) or (y, 1)."""
        mask = None if coverage.shape[1] == 1 else np.ones(self.shape, bool)
        grid = CartesianEncoding(CartesianMeasurements(np.empty(0), np.arange(self.shape[0]), mask), self.shape)
        grid.coverage = coverage
        return cast(FrameEncoding, self.backend.twin(grid, self.sensitivity.maps, self.sensitivity.layouts))

    def _read(self) -> Iterator[KspaceMeasurements]:
        for frame in self.job.read():
            self.job.pause()
            yield cast(KspaceMeasurements, frame)

    def _coils(self, frame: KspaceMeasurements, number: int) -> Coils:
        model = self.job.model
        return surveyed_coils(self.shape, self._surveyed, frame, number, model.parameters.calibration, model.encoding)

    def _scaled(self, coils: Coils) -> KspaceMeasurements:
        parts = coils.measurements.kspace.view(np.float32) / np.float32(self.unit)
        return replace(coils.measurements, kspace=parts.view(np.complex64))
