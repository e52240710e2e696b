"""The coils' part of a step: a frame in, and out come its cleaned measurements and the maps that apply to them."""

from collections.abc import Mapping

import numpy as np

from sblmri.calibration import messages, renewal, schedule
from sblmri.calibration.centre import calibration_block
from sblmri.calibration.coils import LARGE_MISFIT, Coils, through_model
from sblmri.calibration.compression import compress, compression_matrix
from sblmri.calibration.delay import with_delay_corrected
from sblmri.calibration.named import Arrays, replaced, within, without
from sblmri.calibration.spikes import without_spikes
from sblmri.calibration.whitening import whitening_of
from sblmri.data.measurements import KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.nufft import Shape

PREFIX = "coils_"

NEW_MISFIT = 10
"""Estimated maps are begun again when two frames running have a large misfit, and this many times their first."""

CHECK_EVERY = 4
"""Frames between two checks of given maps."""


def update_coils(shape: Shape, arrays: Mapping[str, np.ndarray], measurements: KspaceMeasurements) -> Coils:
    """Take one frame into the coil model. Given maps hold until others are given; one coil needs none."""
    before = within(arrays, PREFIX)
    if "coarse" in before:  # Saved by release d6209a5. Its maps hold until the calibration has begun again.
        before = {"maps": before["maps"], "compression": before["compression"], "phase_reference": before["coarse"]}
    with single_threaded_blas():
        frame, warnings = cleaned(shape, measurements)
        carried = after_frame(shape, before, frame)
        changed = carried["maps"] is not before.get("maps")
        # A frame with a full centre has been held to the null space already, and fits as well as those before it.
        is_checked = not changed and "blocks" in carried and "pool_frames" not in carried and "cycle" not in carried
        # Given maps never change by themselves, so what they left unexplained holds for a few frames.
        unchecked = 0 if changed else int(carried.get("unchecked", 0))
        known = float(carried["usual_misfit"]) if is_checked else float(carried["misfit"]) if unchecked else None
        coils = through_model(shape, carried, frame, changed, known)
    carried = _doubted(before, coils) if coils.estimated and not coils.provisional else coils.arrays
    if not coils.estimated and coils.noise_variance:
        carried = carried | {
            "misfit": np.asarray(coils.unexplained),
            "unchecked": np.asarray((unchecked + 1) % CHECK_EVERY),
        }
    warnings += _unused_fields(shape, before, frame) + coils.warnings
    return coils._replace(arrays=replaced(arrays, PREFIX, carried), warnings=warnings)


def cleaned(shape: Shape, frame: KspaceMeasurements) -> tuple[KspaceMeasurements, tuple[str, ...]]:
    """A frame with its trajectory corrected and without spikes; and what to say of that."""
    return without_spikes(shape, with_delay_corrected(frame) if isinstance(frame, NoncartesianMeasurements) else frame)


def after_frame(shape: Shape, before: Arrays, frame: KspaceMeasurements) -> Arrays:
    """The carried arrays after a cleaned frame."""
    coils = len(frame.kspace)
    if not before and frame.noise is not None and (whitening := whitening_of(frame.noise)) is not None:
        before = {"whitening": whitening}
    if frame.maps is not None:
        return with_given(before, frame.maps)
    if "given" in before:
        return before
    if coils == 1:
        return with_given(before, np.ones((1, *shape), np.complex64))
    carried = renewal.renewed(shape, before, frame)
    if "maps" in carried:
        return carried
    uniform = np.full((coils, *shape), coils**-0.5, np.complex64)  # Stands in until a frame has signal.
    return carried | {"maps": uniform, "compression": np.eye(coils, dtype=np.complex64)}


def with_given(before: Arrays, maps: np.ndarray) -> Arrays:
    kept = {name: before[name] for name in ("whitening",) if name in before}
    maps = compress(kept["whitening"], maps) if kept else maps
    compression = compression_matrix(maps)
    carried = kept | {"given": np.asarray(True), "compression": compression, "maps": compress(compression, maps)}
    is_same = all(name in before and np.array_equal(before[name], carried[name]) for name in carried)
    return before if is_same else carried


def _doubted(before: Arrays, coils: Coils) -> Arrays:
    """A frame that does not fit stays out of the calibration. A second one starts it again, if frames can.

    Those that never cover the centre between them cannot, and those with a full one are checked as they come in.
    """
    carried = coils.arrays
    if coils.changed:
        return without(carried, "doubted") | {"usual_misfit": np.asarray(coils.unexplained)}
    if coils.unexplained <= max(LARGE_MISFIT, NEW_MISFIT * float(carried.get("usual_misfit", 0))):
        return without(carried, "doubted")
    return (
        schedule.restarted(before)
        if "doubted" in before and "cycle" in before
        else before | {"doubted": np.asarray(True)}
    )


def _unused_fields(shape: Shape, before: Arrays, frame: KspaceMeasurements) -> tuple[str, ...]:
    warnings = []
    if before and frame.noise is not None:
        whitening = whitening_of(frame.noise)
        if whitening is not None and not np.array_equal(whitening, before.get("whitening", ())):
            warnings.append(messages.LATE_NOISE)
    if frame.calibration is not None and len(frame.kspace) > 1:
        if "given" in before or frame.maps is not None:
            warnings.append(messages.CALIBRATION_AND_MAPS)
        elif not renewal.is_usable(calibration_block(shape, frame.calibration)):
            warnings.append(messages.GAPPED_CALIBRATION)
    return tuple(warnings)
