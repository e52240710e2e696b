"""One frame of k-space: the coil model, then the solver for the sequence's prior."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sblmri.calibration import Coils, update_coils
from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.data.result import Result
from sblmri.data.settings import Settings
from sblmri.operators import nufft
from sblmri.operators.blas import single_threaded_blas
from sblmri.solvers.support.step import support_step
from sblmri.solvers.tracking.step import tracking_step

NO_SIGNAL = "This frame holds no signal, so its image is zero. The next frame goes on from the one before."
AMPLE_SAMPLES = 1.5
"""For each pixel, over all coils."""
SOLVERS = {"support": support_step, "tracking": tracking_step}


def kspace_step(
    settings: Settings, arrays: Mapping[str, np.ndarray], measurements: KspaceMeasurements, threads: int | None
) -> tuple[dict[str, np.ndarray], Result]:
    prefix = f"{settings.prior}_"
    is_first = "solved" not in arrays
    with single_threaded_blas():
        coils = update_coils(settings.shape, arrays, measurements)
        if not has_signal(settings, coils.measurements):
            # Maps that come with a blank frame still have to reach the solver with the next one.
            pending = {"new_maps": np.asarray(True)} if coils.changed else {}
            return coils.arrays | pending, blank_result(settings, is_first, phase_known=not coils.estimated)
        coils = coils._replace(changed=coils.changed or "new_maps" in arrays)
        own, result = SOLVERS[str(settings.prior)](settings, arrays, coils, threads)
    kept = {name: array for name, array in coils.arrays.items() if not name.startswith((prefix, "new_maps"))}
    warnings = (
        *(_short_first_frame(settings, coils) if is_first and not result.provisional else ()),
        *coils.warnings,
        *result.warnings,
    )
    return kept | own | {"solved": np.asarray(True)}, replace(
        result, warnings=warnings, phase_known=not coils.estimated
    )


def has_signal(settings: Settings, frame: KspaceMeasurements) -> bool:
    if isinstance(frame, CartesianMeasurements):
        return bool(frame.kspace[:, :1].any() or frame.kspace.any())
    return bool((frame.kspace.any(axis=0) & nufft.in_band(frame.trajectory, settings.shape)).any())


def _short_first_frame(settings: Settings, coils: Coils) -> tuple[str, ...]:
    """Nothing is said of an interleaved scan, nor where the coils make up for what is missing."""
    frame = coils.measurements
    if coils.provisional or (isinstance(frame, CartesianMeasurements) and 1 not in np.diff(frame.lines)):
        return ()
    mask = frame.mask if isinstance(frame, CartesianMeasurements) else None
    count = frame.kspace[0].size if mask is None else int(mask.sum())
    advised = settings.advised_measurements[0]
    # Lines come whole, so the advice may be rounded down to one.
    if count > advised - settings.shape[1] or count * len(frame.kspace) >= AMPLE_SAMPLES * settings.pixels:
        return ()
    return (f"This frame has {count} measurements, fewer than the {advised} advised for one with no frame before it.",)


def blank_result(settings: Settings, is_first: bool, phase_known: bool) -> Result:
    return Result(
        image=np.zeros(settings.shape, np.complex64),
        std=np.zeros(settings.shape, np.float32),
        support=np.zeros(settings.shape, np.uint8),
        method="sbl" if is_first else settings.method,
        support_size=0,
        iterations=0,
        converged=True,
        estimated_nmse=1.0,
        noise_std=settings.noise_std or 0.0,
        warnings=(NO_SIGNAL,),
        phase_known=phase_known,
    )
