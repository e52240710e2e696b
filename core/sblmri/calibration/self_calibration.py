"""Calibrating against the solved image: what a frame off the grid shows once there is an image to hold it to.

The residual y − A x is fitted, in turn, by the readouts' eddy currents and gains, and by a smooth change of the coil
maps (JSENSE, Ying and Sheng 2007). What is left gives the misfit of each ring of k-space, by which samples are weighed.
A frame is solved again for as long as that pays, and the next begins with what it found. When a fit finds little, the
next one waits longer, so a scan that obeys the model costs little.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration import messages
from sblmri.calibration.acs import middle
from sblmri.calibration.coils import Coils, calibrate, cleaned, through_maps
from sblmri.calibration.diagnosis import fault_off_grid
from sblmri.calibration.field_map import refocused
from sblmri.calibration.noise import at_samples, by_ring
from sblmri.calibration.state import CalibrationState, Corrections, Setup
from sblmri.calibration.trajectory import fit_readouts, searched_eddy
from sblmri.data.measurements import KspaceMeasurements, NoncartesianMeasurements
from sblmri.data.result import Result
from sblmri.operators import nufft
from sblmri.operators.encoding import Readouts
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.operators.nufft import Shape

T = TypeVar("T")

_MAX_FITTED_SAMPLES = 8192
_CHANCE = 0.01
"""By how much a solve may fit worse than the one before, and still be taken."""


def self_calibrated(
    setup: Setup,
    coils: Coils,
    measurements: KspaceMeasurements,
    solve: Callable[[Coils], tuple[T, Result]],
    keeps_maps: bool = False,
) -> tuple[Coils, T, Result]:
    """Solve the frame that was calibrated as `coils`, perhaps several times, and return the last solve with its coils.

    `solve` must start from the same state each time.
    """
    solved, result = solve(coils)
    before, parameters = coils.state.corrections, setup.parameters
    if not isinstance(measurements, NoncartesianMeasurements):
        return coils, solved, result
    if before.wait > 0 and not coils.changed and result.estimated_nmse < parameters.surprise * before.estimated_nmse:
        return coils._replace(state=_noting(coils.state, wait=before.wait - 1)), solved, result
    if not (fit := _Fit(setup, coils, result.image)).is_possible:
        return coils, solved, result
    is_lost = fit.unexplained() > max(parameters.large_misfit, parameters.new_misfit * before.unexplained)
    if is_lost and before.fits and _is_refined(coils.state) and not keeps_maps:
        afresh = calibrate(_noting(coils.state.restarted(), fits=0, wait=0), measurements, *setup)
        return self_calibrated(setup, afresh, measurements, solve)

    has_paid, most = False, parameters.later_fits if before.fits or before.failures else parameters.first_fits
    for left in reversed(range(most + 1)):
        state = fit.improved(measurements, keeps_maps)
        if sum(fit.benefits) < parameters.worth_solving or not left:
            break
        changed = coils.changed or state.maps is not coils.state.maps
        again = through_maps(setup, state, cleaned(setup, measurements, state)[0], changed)
        outcome = solve(again)
        if not (refit := _Fit(setup, again, outcome[1].image)).is_possible or refit.cost > fit.cost + _CHANCE:
            state = _noting(coils.state, misfit=state.corrections.misfit, unexplained=state.corrections.unexplained)
            break
        fit, coils, (solved, result), has_paid = refit, again._replace(warnings=coils.warnings), outcome, True

    # The solver has its image under the maps in `coils`, so those are the ones that go on.
    state = replace(state, maps=coils.state.maps)
    if state.corrections.unexplained > parameters.wrong_trajectory:
        return _with_warning(setup, coils, _noting(state, failures=before.failures + 1), keeps_maps), solved, result
    pause = (
        0
        if has_paid
        else min(
            (before.pause + 1) * (2 if state.has_faults else 4) - 1,
            parameters.longest_pause[state.corrections.field_map is not None],
        )
    )
    state = _noting(state, gains=_expected(before.gains, state.corrections.gains), failures=0, fits=before.fits + 1)
    state = _noting(state, pause=pause, wait=pause, estimated_nmse=result.estimated_nmse)
    return coils._replace(state=state), solved, result


def _with_warning(setup: Setup, coils: Coils, state: CalibrationState, keeps_maps: bool) -> Coils:
    """A frame that nothing explains may have spoiled the calibration, which begins again, less often each time."""
    warning, known = messages.WRONG_TRAJECTORY, state.corrections
    if not coils.estimated and len(coils.maps) > 1:
        warning = fault_off_grid(setup.encoding(coils.measurements), coils.maps, setup.parameters)
    state = _noting(state, gains=None, wait=0, fits=0)
    if known.failures.bit_count() == 1:
        state = replace(state, corrections=Corrections(failures=known.failures))
        state = state.restarted() if _is_refined(state) and state.evidence.is_settled and not keeps_maps else state
    return coils._replace(state=state, unexplained=known.unexplained, warnings=(*coils.warnings, warning))


def _is_refined(state: CalibrationState) -> bool:
    return state.maps is not None and state.maps.is_refined


def _noting(state: CalibrationState, **corrections: object) -> CalibrationState:
    return replace(state, corrections=replace(state.corrections, **corrections))  # type: ignore[arg-type]


def _expected(before: np.ndarray | None, found: np.ndarray | None) -> np.ndarray | None:
    """The gains to expect of the next frame. A saturation recovery repeats; a first frame's transient does not."""
    if before is None or found is None or len(before) != len(found) or found is before:
        return found
    repeated = before * np.clip(np.vdot(before, found).real / (np.vdot(before, before).real + 1e-30), 0, 1)
    return (repeated + found) / 2


class _Fit:
    """The residual of one solved frame, in units of the frame's peak. Each correction takes out what it explains."""

    def __init__(self, setup: Setup, coils: Coils, image: np.ndarray) -> None:
        self.setup, self.parameters, self.coils, self.benefits = setup, setup.parameters, coils, list[float]()
        encoding = setup.encoding(coils.measurements)
        assert encoding.weights is not None
        self.kept = np.flatnonzero(encoding.measured & (encoding.weights > 0))
        peak, strength = grid.peak_of(encoding.frame.kspace), grid.peak_of(coils.maps)
        self.maps = (coils.maps.astype(np.complex128) / strength).astype(np.complex64)
        self.image = (image.astype(np.complex128) * (strength / peak)).astype(np.complex64)
        self.is_possible = len(self.kept) > 1 and bool(self.image.any())
        if not self.is_possible:
            return
        self.positions, self.weights = encoding.positions[self.kept], encoding.weights[self.kept]
        self.samples = encoding.frame.kspace[:, self.kept] * np.float32(1 / peak)
        self.predicted = encoding.forward(self.maps * self.image)[:, self.kept]
        self.residual = self.samples - self.predicted
        self.noise = max(coils.noise_variance / peak**2, 1e-12)
        self.energy = self._energy(self.residual) + 1e-30
        # The negative log likelihood for each sample, with the variance of each ring at its best.
        self.cost = float(np.log(at_samples(self._rings() + self.noise, self.positions)).mean() + 2 * np.log(peak))

    def improved(self, measurements: NoncartesianMeasurements, keeps_maps: bool) -> CalibrationState:
        state = self._with_readouts(self.coils.state, measurements)
        if self.coils.estimated and not keeps_maps:
            state = self._with_maps(state)
        return self._with_misfit(self._with_field(state))

    def _with_field(self, state: CalibrationState) -> CalibrationState:
        times, known = getattr(self.coils.measurements, "sample_times", None), state.corrections.field_map
        if times is None or state.field_map is not None:
            return state
        reach, least = (each[known is not None] for each in (self.parameters.focus_reach, self.parameters.least_focus))
        found = refocused(self.image, self.positions, times[self.kept], reach, self.parameters)

        if not found or found.benefit < least:
            return state
        self.benefits.append(self.parameters.worth_solving)  # The residual does not show what a sharper image is worth.
        return _noting(state, field_map=found.change if known is None else known + found.change)

    def _energy(self, kspace: np.ndarray, near: np.ndarray | slice = slice(None)) -> float:
        return float(np.sum(abs(kspace) ** 2, axis=0) @ self.weights[near])

    def _rings(self) -> np.ndarray:
        return by_ring(np.mean(abs(self.residual) ** 2, axis=0), self.positions)

    def _near(self, reach: float) -> tuple[np.ndarray, np.ndarray, Shape]:
        """The samples within `reach` of the origin, their inverse variances, and a small grid that resolves them."""
        near = np.flatnonzero(np.hypot(*self.positions.T) < reach)
        near = near[:: 1 + len(near) // _MAX_FITTED_SAMPLES]
        variances = at_samples(np.maximum(self._rings(), self.noise), self.positions[near])
        height, width = (min(side, 2 * round(1.2 * reach)) for side in self.setup.shape)
        return near, 1 / variances, (height, width)

    def _takes(self, change: np.ndarray, near: np.ndarray, unknowns: float) -> bool:
        """Whether a change of the prediction explains enough more than that many complex unknowns would by chance."""
        after = self.residual[:, near] - change
        gained = self._energy(self.residual[:, near], near) - self._energy(after, near)
        benefit = (gained - unknowns * self.noise * float(self.weights[near].mean())) / self.energy
        if is_taken := bool(benefit > self.parameters.least_benefit):
            self.residual[:, near] = after
        self.benefits.append(benefit * is_taken)
        return is_taken

    def _with_readouts(self, state: CalibrationState, measurements: NoncartesianMeasurements) -> CalibrationState:
        frame, known = self.coils.measurements, state.corrections
        near, precision, small = self._near(self.parameters.readout_reach)
        if not isinstance(frame, Readouts) or frame.readout is None or frame.velocity is None or not len(near):
            return state
        eddy, count = searched_eddy(measurements) if known.eddy is None else known.eddy, int(frame.readout[-1]) + 1
        gains = known.gains if known.gains is not None and len(known.gains) == count else np.zeros(count, complex)
        images = _smaller(self.image, small) * _sampled(self.maps, small)
        y, x = (np.complex64(-2j * np.pi) * each for each in np.ix_(*_coordinates(small)))
        slopes = nufft.forward(np.stack([images * y, images * x]), self.positions[near])
        found = fit_readouts(
            frame.readout[self.kept[near]],
            frame.velocity[self.kept[near]],
            np.concatenate([self.predicted[None, :, near], slopes]),
            self.residual[:, near],
            precision,
            (np.zeros(6) if eddy is None else eddy, gains),
            self.parameters,
        )
        if not self._takes(found.change / self.parameters.overshoot, near, count + 3):
            return state
        return _noting(state, eddy=found.eddy, gains=found.gains)

    def _with_maps(self, state: CalibrationState) -> CalibrationState:
        """Only the change that is orthogonal to the maps is made, so the image keeps its phase and scale."""
        parameters, maps = self.parameters, state.maps
        near, precision, small = self._near(parameters.map_reach)
        if not maps or not len(near):
            return state
        image, positions = _smaller(self.image, small), self.positions[near]
        down, across = (_cosines(each, parameters.map_terms) for each in _coordinates(small))
        rows, columns = np.nonzero(np.hypot(*np.indices((parameters.map_terms,) * 2)) < parameters.map_terms)
        spread = 1 / (1 + (rows**2 + columns**2) / parameters.map_smoothness**2)
        design = nufft.forward(down[rows, :, None] * across[columns, None] * image, positions) * spread[:, None]
        weights = precision * self.weights[near] / self.weights.max()
        terms = np.zeros((len(self.maps), parameters.map_terms, parameters.map_terms), np.complex64)
        base = self.maps if maps.is_refined or not parameters.map_blur else self._blurred_maps(image)
        present, start = _sampled(self.maps, small), _sampled(base, small)
        lost = 0 if base is self.maps else nufft.forward((present - start) * image, positions)
        terms[:, rows, columns], unknowns = _ridge_by_evidence(design, self.residual[:, near] + lost, weights)
        terms[:, rows, columns] *= spread
        change = grid.orthogonal_to(grid.unit(present), start - present + down.T @ terms @ across)
        if not self._takes(nufft.forward(change * image, positions), near, unknowns):
            return state
        down, across = (_cosines(each, parameters.map_terms) for each in _coordinates(self.setup.shape))
        moved = self.maps + grid.orthogonal_to(grid.unit(self.maps), base + down.T @ terms @ across)
        first = grid.unit(moved) * np.sqrt(grid.energy_of(maps.first))
        return replace(state, maps=replace(maps, first=first, is_refined=True))

    def _blurred_maps(self, image: np.ndarray) -> np.ndarray:
        """Where the small `image` is dark, they are continued from where it is not."""
        energy = grid.smooth(abs(image) ** 2, self.parameters.map_blur)
        trusted = _sampled(self.maps, energy.shape) * (energy / (energy + self.parameters.body_level * energy.mean()))
        blurred = grid.interpolate(grid.unit(grid.smooth(trusted, self.parameters.map_blur)), self.setup.shape)
        return blurred * np.sqrt(grid.energy_of(self.maps))

    def unexplained(self) -> float:
        """The residual's share of the frame, beyond noise."""
        floor = self.noise * len(self.samples) * float(self.weights.sum())
        return max(self._energy(self.residual) - floor, 0) / (self._energy(self.samples) + 1e-30)

    def _with_misfit(self, state: CalibrationState) -> CalibrationState:
        misfit = self._rings() / self.noise
        is_white = misfit.max() < self.parameters.misfit_margin
        return _noting(state, misfit=None if is_white else misfit, unexplained=self.unexplained())


def _ridge_by_evidence(design: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Coefficients (target, term) under the white prior that makes the targets likeliest, and how many it lets free.

    `design` is (term, sample), and `weights` are the samples' inverse variances.
    """
    weighted = design.conj() * weights
    powers, vectors = np.linalg.eigh(weighted @ design.T)
    powers, seen = powers.clip(1e-30)[:, None], vectors.conj().T @ (weighted @ targets.T)
    ridges = powers.max() * np.logspace(-7, 1, 17)
    evidence = abs(seen[..., None]) ** 2 / (powers + ridges)[:, None] - np.log1p(powers / ridges)[:, None]
    shrunk = 1 / (powers + ridges[evidence.sum(axis=(0, 1)).argmax()])
    return (vectors @ (shrunk * seen)).T, len(targets) * float(np.sum(powers * shrunk))


def _coordinates(shape: Shape) -> list[np.ndarray]:
    """The pixels' y and x, in fields of view from the centre."""
    return [((np.arange(side) - side // 2) / side).astype(np.float32) for side in shape]


def _cosines(coordinates: np.ndarray, count: int) -> np.ndarray:
    return np.cos(np.pi * np.outer(np.arange(count), coordinates + 0.5)).astype(np.float32)


def _smaller(image: np.ndarray, shape: Shape) -> np.ndarray:
    """The image that has the same samples near the origin, on a smaller grid."""
    return to_image(to_kspace(image)[*map(middle, image.shape, shape)])


def _sampled(maps: np.ndarray, shape: Shape) -> np.ndarray:
    """Smooth maps on a smaller grid, from the nearest pixels."""
    y, x = (np.rint(each * n).astype(int) + n // 2 for each, n in zip(_coordinates(shape), maps.shape[1:], strict=True))
    return maps.take(y, axis=1, mode="clip").take(x, axis=2, mode="clip")
