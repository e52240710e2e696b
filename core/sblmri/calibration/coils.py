"""What a solver gets from the calibration: a frame, the maps that apply to it, and how well they fit it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sblmri.calibration import messages
from sblmri.calibration.compression import compress
from sblmri.calibration.misfit import mixing_of, noise_share, sets_of, unexplained_share
from sblmri.calibration.named import Arrays
from sblmri.calibration.new_scene import null_space_of
from sblmri.calibration.noise_level import noise_variance
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.operators.nufft import Shape

LARGE_MISFIT = 0.01
"""Maps that leave this share of a frame unexplained get a warning."""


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


def through_model(
    shape: Shape, carried: Arrays, frame: KspaceMeasurements, changed: bool, unexplained: float | None = None
) -> Coils:
    """A cleaned frame under the maps in `carried`. The `arrays` that come back are these, without a prefix.

    `unexplained` is measured, unless it is known.
    """
    source = frame.kspace, carried.get("whitening")
    frame = replace(frame, kspace=compress(mixing_of(carried), frame.kspace), maps=None, noise=None, calibration=None)
    frame = replace(frame, **{n: a.copy() for n, a in vars(frame).items() if a is not None and n != "kspace"})
    sets = sets_of(carried)
    estimated = "given" not in carried
    provisional = estimated and "settled" not in carried
    noise = noise_variance(shape, frame)
    if noise and not estimated and (changed or "noise_share" not in carried):
        carried = carried | {"noise_share": noise_share(shape, sets, frame)}
    if unexplained is None:
        unexplained = 0.0 if provisional else unexplained_share(sets, frame, noise)
    warnings = []
    if provisional and "null_space_basis" in carried and null_space_of(carried).side == 1:
        warnings.append(messages.NO_CENTRE)
    if len(frame.kspace) == len(sets) == 2 and "cycle" not in carried and _is_undersampled(shape, frame):
        warnings.append(messages.FOLD_AND_TWO_COILS)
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


def _is_undersampled(shape: Shape, frame: KspaceMeasurements) -> bool:
    return isinstance(frame, CartesianMeasurements) and bool((np.diff(frame.lines) > 1).any())
