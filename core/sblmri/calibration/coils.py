"""The calibration's part of a step: a frame in, and out come its cleaned samples and the maps that apply to them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sblmri.calibration import messages
from sblmri.calibration.acs import calibration_block, is_usable
from sblmri.calibration.diagnosis import fault_of_maps
from sblmri.calibration.fit import noise_share, unexplained_share
from sblmri.calibration.noise import noise_variance, precision_of, whitening_of
from sblmri.calibration.parameters import DEFAULTS, CalibrationParameters
from sblmri.calibration.preprocessing import (
    compress,
    compression_matrix,
    detached,
    mixed,
    without_padding,
    without_spikes,
)
from sblmri.calibration.recalibration import recalibrated
from sblmri.calibration.state import PREFIX, CalibrationState, Maps, Setup
from sblmri.calibration.trajectory import as_readouts, corrected, searched_eddy
from sblmri.data.measurements import KspaceMeasurements, NoncartesianMeasurements
from sblmri.data.packing import Arrays
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.encoding import Encoding, Readouts, Wrapper
from sblmri.operators.nufft import Shape


class Coils(NamedTuple):
    """The coil model for one frame. Only `source` shares memory with the frame that was passed in.

    `state` goes with the next frame, and `update_coils` also gives it as `arrays`. `measurements` are without
    spikes, corrected for a radial gradient delay, and whitened. They and `maps` (virtual coil, y, x) have then been
    through the orthonormal `compression` (virtual coil, coil). Where the object folds, `second_maps` are orthogonal to
    `maps` and of unit norm; they fade to zero elsewhere.

    `changed` says that maps or compression differ from the previous frame's; `estimated`, that the image's phase has
    no absolute reference; `provisional`, that the centre of k-space has not been covered, and the maps are a guess.
    `unexplained` is the share of the central lines, beyond noise, that no image explains through the maps; it is zero
    where that cannot be told. `noise_variance` is E|noise|² of one sample, and errs on the high side.
    """

    arrays: Arrays
    state: CalibrationState
    measurements: KspaceMeasurements
    maps: np.ndarray
    compression: np.ndarray
    changed: bool
    estimated: bool
    warnings: tuple[str, ...]
    provisional: bool = False
    second_maps: np.ndarray | None = None
    unexplained: float = 0.0
    noise_variance: float = 0.0
    source: tuple[np.ndarray, np.ndarray | None] | None = None

    @property
    def uncompressed(self) -> KspaceMeasurements:
        """`measurements` before the compression, made on request from the `source`'s k-space and whitening."""
        if self.source is None:
            return self.measurements
        kspace, whitening = self.source
        return replace(self.measurements, kspace=kspace.copy() if whitening is None else compress(whitening, kspace))


def update_coils(
    shape: Shape,
    arrays: Mapping[str, np.ndarray],
    measurements: KspaceMeasurements,
    parameters: CalibrationParameters = DEFAULTS,
) -> Coils:
    """`calibrate`, from a state's arrays to those arrays with the calibration's renewed."""
    coils = calibrate(CalibrationState.from_arrays(arrays), measurements, shape, parameters)
    others = {name: array for name, array in arrays.items() if not name.startswith(PREFIX)}
    return coils._replace(arrays=others | coils.state.arrays(arrays))


def calibrate(
    before: CalibrationState | None,
    measurements: KspaceMeasurements,
    shape: Shape,
    parameters: CalibrationParameters = DEFAULTS,
    wrapper: Wrapper | None = None,
) -> Coils:
    """Take one frame into the calibration. Given maps hold until others are given; one coil needs none."""
    before, setup = with_lasting(before or CalibrationState(), measurements), Setup(shape, parameters, wrapper)
    with single_threaded_blas():
        frame, warnings = cleaned(setup, measurements, before)
        state = after_frame(setup, before, frame)
        changed = not (state.maps and before.maps and state.maps.first is before.maps.first)
        # A frame with a full centre has been held to the null space already, and fits as well as those before it.
        evidence = state.evidence
        is_checked = not changed and evidence.blocks is not None and not evidence.pool.mean and not evidence.cycle
        # Given maps never change by themselves, so what they left unexplained holds for a few frames.
        unchecked = 0 if changed else state.unchecked
        known = state.usual_misfit if is_checked else state.misfit if unchecked else None
        coils = through_maps(setup, state, frame, changed, known)
    state = coils.state
    if coils.estimated and not coils.provisional:
        state = _doubted(before, state, coils, parameters)
    if not coils.estimated and coils.noise_variance:
        state = replace(state, misfit=coils.unexplained, unchecked=(unchecked + 1) % parameters.check_every)
    warnings += _unused_fields(shape, before, frame, parameters) + coils.warnings
    return coils._replace(state=state, warnings=warnings)


def with_lasting(state: CalibrationState, frame: KspaceMeasurements) -> CalibrationState:
    """The state with the frame's sample times and field map, where it brings new ones."""
    for name in ("sample_times", "field_map"):
        given, held = getattr(frame, name, None), getattr(state, name)
        if given is not None and (held is None or not np.array_equal(given, held)):
            state = replace(state, **{name: given.copy()})
    return state


def cleaned(
    setup: Setup, frame: KspaceMeasurements, state: CalibrationState | None = None
) -> tuple[KspaceMeasurements, tuple[str, ...]]:
    """A frame under the state's corrections and without spikes; and what to say of that."""
    if isinstance(frame, NoncartesianMeasurements):
        frame = _corrected(frame, state or CalibrationState(), setup.parameters)
    encoding = setup.encoding(frame)
    if (trimmed := without_padding(encoding)) is not frame:
        encoding = setup.encoding(trimmed)
    return without_spikes(encoding, setup.parameters)


def _corrected(frame: NoncartesianMeasurements, state: CalibrationState, parameters: CalibrationParameters) -> Readouts:
    known, times, field = state.corrections, state.sample_times, state.field_map
    if field is None and times is not None and known.field_map is not None:
        # An estimated field leaves the image with the phase that it has at the echo.
        field, times = known.field_map, times - times[np.argmin(np.sum(frame.trajectory**2, axis=1))]
    eddy = searched_eddy(frame) if known.eddy is None else known.eddy
    frame = corrected(as_readouts(frame), eddy, known.gains)
    precision = None if known.misfit is None else precision_of(known.misfit, frame.trajectory, parameters)
    return replace(frame, sample_times=times, field_map=field, precision=precision)


def after_frame(setup: Setup, before: CalibrationState, frame: KspaceMeasurements) -> CalibrationState:
    """The state after a cleaned frame. It always has maps."""
    coils, (shape, parameters, _) = len(frame.kspace), setup
    if not before.maps and before.whitening is None and frame.noise is not None:
        before = replace(before, whitening=whitening_of(frame.noise))
    if frame.maps is not None:
        return with_given(before, frame.maps, parameters)
    if before.is_given:
        return before
    if coils == 1:
        return with_given(before, np.ones((1, *shape), np.complex64), parameters)
    state = recalibrated(setup, before, setup.as_usual(frame))
    if state.maps:
        return state
    uniform = np.full((coils, *shape), coils**-0.5, np.complex64)  # Stands in until a frame has signal.
    return replace(state, maps=Maps(first=uniform, compression=np.eye(coils, dtype=np.complex64)))


def with_given(before: CalibrationState, maps: np.ndarray, parameters: CalibrationParameters) -> CalibrationState:
    """`before` itself, if it has these maps already."""
    maps = maps if before.whitening is None else compress(before.whitening, maps)
    compression = compression_matrix(maps, parameters)
    first, held = compress(compression, maps), before.maps
    if before.is_given and held and np.array_equal(held.first, first) and np.array_equal(held.compression, compression):
        return before
    return replace(
        before.without_maps(),
        is_given=True,
        maps=Maps(first=first, compression=compression),
        field_map=before.field_map,
        corrections=before.corrections,
    )


def through_maps(
    setup: Setup, state: CalibrationState, frame: KspaceMeasurements, changed: bool, unexplained: float | None = None
) -> Coils:
    """A cleaned frame under the state's maps. `unexplained` is measured, unless it is known."""
    assert state.maps
    maps, source, frame = state.maps, (frame.kspace, state.whitening), mixed(state.mixing, detached(frame))
    provisional = not state.is_given and not state.evidence.is_settled
    encoding, parameters = setup.encoding(setup.as_usual(frame)), setup.parameters
    noise = noise_variance(encoding, parameters)
    if noise and state.is_given and (changed or maps.noise_share is None):
        maps = replace(maps, noise_share=noise_share(maps.sets, encoding, parameters))
    if unexplained is None:
        unexplained = 0.0 if provisional else unexplained_share(maps.sets, encoding, noise, parameters)
    warnings = []
    if provisional and maps.null_space and maps.null_space.side == 1:
        warnings.append(messages.NO_CENTRE)
    if len(frame.kspace) == len(maps.sets) == 2 and not state.evidence.cycle and _is_undersampled(encoding):
        warnings.append(messages.FOLD_AND_TWO_COILS)
    if unexplained > parameters.large_misfit:
        warnings.append(_fault(state, changed, encoding, noise, parameters))
    return Coils(
        state=replace(state, maps=maps),
        arrays={},
        measurements=frame,
        maps=maps.first,
        second_maps=maps.second,
        compression=maps.compression,
        changed=changed,
        estimated=not state.is_given,
        provisional=provisional,
        warnings=tuple(warnings),
        unexplained=unexplained,
        noise_variance=noise * (1.0 if maps.noise_share is None else maps.noise_share),
        source=source,
    )


def _fault(
    state: CalibrationState, changed: bool, encoding: Encoding, noise: float, parameters: CalibrationParameters
) -> str:
    assert state.maps
    if state.is_given:
        return fault_of_maps(
            state.maps.first, lambda m: unexplained_share([m], encoding, noise, parameters), parameters
        )
    has_fitted = not changed and state.usual_misfit <= parameters.large_misfit
    return messages.MOVED if has_fitted else messages.LINES_DISAGREE


def _is_undersampled(encoding: Encoding) -> bool:
    return encoding.lines is not None and bool((np.diff(encoding.lines) > 1).any())


def _doubted(
    before: CalibrationState, state: CalibrationState, coils: Coils, parameters: CalibrationParameters
) -> CalibrationState:
    """A frame that does not fit stays out of the calibration. A second one starts it again, if frames can.

    Those that never cover the centre between them cannot, and those with a full one are checked as they come in.
    """
    if coils.changed:
        return replace(state, is_doubted=False, usual_misfit=coils.unexplained)
    if coils.unexplained <= max(parameters.large_misfit, parameters.new_misfit * state.usual_misfit):
        return replace(state, is_doubted=False)
    return before.restarted() if before.is_doubted and before.evidence.cycle else replace(before, is_doubted=True)


def _unused_fields(
    shape: Shape, before: CalibrationState, frame: KspaceMeasurements, parameters: CalibrationParameters
) -> tuple[str, ...]:
    warnings = []
    whitening = whitening_of(frame.noise) if before.maps and frame.noise is not None else None
    if whitening is not None and (before.whitening is None or not np.array_equal(whitening, before.whitening)):
        warnings.append(messages.LATE_NOISE)
    if frame.calibration is not None and len(frame.kspace) > 1:
        if before.is_given or frame.maps is not None:
            warnings.append(messages.CALIBRATION_AND_MAPS)
        elif not is_usable(calibration_block(shape, frame.calibration, parameters), parameters):
            warnings.append(messages.GAPPED_CALIBRATION)
    return tuple(warnings)
