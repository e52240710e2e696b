"""The coils' part of a step: a frame in, and out come its cleaned measurements and the maps that apply to them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sblmri.calibration import messages, renewal, schedule
from sblmri.calibration.centre import calibration_block
from sblmri.calibration.compression import compress, compression_matrix
from sblmri.calibration.delay import with_delay_corrected
from sblmri.calibration.misfit import mixing_of, noise_share, sets_of, unexplained_share
from sblmri.calibration.named import Arrays, replaced, within, without
from sblmri.calibration.new_scene import null_space_of
from sblmri.calibration.noise_level import noise_variance
from sblmri.calibration.spikes import without_spikes
from sblmri.calibration.whitening import whitening_of
from sblmri.data.measurements import KspaceMeasurements, NoncartesianMeasurements
from sblmri.operators.blas import single_threaded_blas
from sblmri.operators.nufft import Shape

PREFIX = "coils_"

LARGE_MISFIT = 0.01
"""Maps that leave this share of a frame unexplained get a warning."""

NEW_MISFIT = 10
"""Estimated ones are begun again if it is also this many times their share at renewal, in two frames running."""


class Coils(NamedTuple):
    """The coil model for one frame. Only `source` shares memory with the frame that was passed in.

    `arrays` are the ones passed in, with those whose names start with `coils_` renewed. `measurements` are without
    spikes, corrected for a radial gradient delay, and whitened. They and `maps` (virtual coil, y, x) have then been
    through the orthonormal `compression` (virtual coil, coil). Where the object folds, `second_maps` are orthogonal to
    `maps` and of unit norm; they fade to zero elsewhere.

    `changed` says that maps or compression differ from the previous frame's; `estimated`, that the image's phase has
    no absolute reference; `provisional`, that the centre of k-space has not been covered, and the maps are a guess.
    `unexplained` is the share of the central lines, beyond noise, that no image explains through the maps; it is zero
    where that cannot be told. `noise_variance` is E|noise|² of one sample, and errs on the high side.
    """

    arrays: Arrays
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
    shape: Shape, arrays: Mapping[str, np.ndarray], measurements: KspaceMeasurements, threads: int | None = None
) -> Coils:
    """Take one frame into the coil model. Given maps hold until others are given; one coil needs none."""
    before = within(arrays, PREFIX)
    with single_threaded_blas():
        frame, warnings = cleaned(shape, measurements)
        carried = after_frame(shape, before, frame, threads)
        coils = through_model(shape, carried, frame, carried["maps"] is not before.get("maps"))
    carried = _doubted(before, coils) if coils.estimated and not coils.provisional else coils.arrays
    warnings += _unused_fields(shape, before, frame) + coils.warnings
    return coils._replace(arrays=replaced(arrays, PREFIX, carried), warnings=warnings)


def cleaned(shape: Shape, frame: KspaceMeasurements) -> tuple[KspaceMeasurements, tuple[str, ...]]:
    """A frame with its trajectory corrected and without spikes; and what to say of that."""
    return without_spikes(shape, with_delay_corrected(frame) if isinstance(frame, NoncartesianMeasurements) else frame)


def after_frame(shape: Shape, before: Arrays, frame: KspaceMeasurements, threads: int | None) -> Arrays:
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
    carried = renewal.renewed(shape, before, frame, threads)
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


def through_model(shape: Shape, carried: Arrays, frame: KspaceMeasurements, changed: bool) -> Coils:
    """A cleaned frame under the maps in `carried`. The `arrays` that come back are these, without a prefix."""
    source = frame.kspace, carried.get("whitening")
    frame = replace(frame, kspace=compress(mixing_of(carried), frame.kspace), maps=None, noise=None, calibration=None)
    frame = replace(frame, **{n: a.copy() for n, a in vars(frame).items() if a is not None and n != "kspace"})
    sets = sets_of(carried)
    estimated = "given" not in carried
    provisional = estimated and "settled" not in carried
    noise = noise_variance(shape, frame)
    if changed and not estimated:
        carried = carried | {"noise_share": noise_share(shape, sets, frame)}
    unexplained = 0.0 if provisional else unexplained_share(sets, frame, noise)
    warnings = []
    if provisional and "null_space_basis" in carried and null_space_of(carried).side == 1:
        warnings.append(messages.NO_CENTRE)
    if unexplained > LARGE_MISFIT:
        warnings.append(messages.misfit(estimated))
    return Coils(
        *(carried, frame, carried["maps"], carried["compression"], changed, estimated, tuple(warnings)),
        provisional=provisional,
        second_maps=carried.get("second_maps"),
        unexplained=unexplained,
        source=source,
        noise_variance=noise * float(carried.get("noise_share", 1.0)),
    )


def _doubted(before: Arrays, coils: Coils) -> Arrays:
    """A frame that does not fit stays out of the calibration. A second one starts it again."""
    carried = coils.arrays
    if coils.changed:
        return without(carried, "doubted") | {"usual_misfit": np.asarray(coils.unexplained)}
    if coils.unexplained <= max(LARGE_MISFIT, NEW_MISFIT * float(carried.get("usual_misfit", 0))):
        return without(carried, "doubted")
    return schedule.restarted(before) if "doubted" in before else before | {"doubted": np.asarray(True)}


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
