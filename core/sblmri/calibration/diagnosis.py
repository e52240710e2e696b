"""Naming the one cause that the evidence favours, when a frame does not fit its maps or its trajectory."""

from collections.abc import Callable

import numpy as np

from sblmri.calibration import coarse_grid as grid
from sblmri.calibration import messages
from sblmri.calibration.parameters import CalibrationParameters
from sblmri.operators.encoding import Encoding


def fault_of_maps(maps: np.ndarray, misfit_of: Callable[[np.ndarray], float], parameters: CalibrationParameters) -> str:
    """What is wrong with given maps. The usual mistakes are undone in turn, to see whether one then fits."""
    transposed = maps.swapaxes(1, 2) if maps.shape[1] == maps.shape[2] else maps
    turned = transposed, maps[:, ::-1], maps[:, :, ::-1], maps[:, ::-1, ::-1]
    misfits = [misfit_of(np.ascontiguousarray(each)) for each in turned]
    is_mended = min(misfits) < parameters.mended * misfit_of(maps)
    return messages.TURNED_MAPS[int(np.argmin(misfits))] if is_mended else messages.OTHER_MAPS


def fault_off_grid(encoding: Encoding, maps: np.ndarray, parameters: CalibrationParameters) -> str:
    """Whether given maps or the trajectory are at fault. Blurred coil images need no maps, and lie along right ones."""
    assert encoding.weights is not None
    window = np.exp(-np.sum(encoding.positions**2, axis=1) / parameters.spike_radius**2 / 2).astype(np.float32)
    kspace = encoding.frame.kspace * (1 / grid.peak_of(encoding.frame.kspace))
    images = encoding.adjoint(encoding.weighted(kspace) * window)

    def misfit_of(tried: np.ndarray) -> float:
        left = grid.orthogonal_to(grid.unit(tried * (1 / grid.peak_of(tried))), images)
        return float(grid.energy_of(left).sum() / (grid.energy_of(images).sum() + 1e-30))

    fault = fault_of_maps(maps, misfit_of, parameters)
    is_along = fault == messages.OTHER_MAPS and misfit_of(maps) < 2 * parameters.wrong_trajectory
    return messages.WRONG_TRAJECTORY if is_along else fault


def fault_of_reach(encoding: Encoding, parameters: CalibrationParameters) -> tuple[str, ...]:
    """A trajectory on the wrong scale only magnifies the image, so no residual can show it. Its reach does."""
    if encoding.lines is not None or not len(encoding.positions):
        return ()
    (low, high), edges = parameters.usual_reach, np.array(encoding.shape) / 2
    reach = abs(encoding.positions).max(axis=0)
    if low <= max(reach / edges) <= high:
        return ()
    is_swapped = low <= min(reach[::-1] / edges) and max(reach[::-1] / edges) <= high
    return (messages.SWAPPED_AXES if is_swapped else messages.wrong_scale(max(reach / edges)),)
