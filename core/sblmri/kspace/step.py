"""View sharing: every Cartesian sample keeps its latest measurement."""

from collections.abc import Mapping

import numpy as np

from sblmri.errors import SolverError
from sblmri.fourier import to_image
from sblmri.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.result import Result
from sblmri.settings import Settings


def kspace_step(
    settings: Settings, arrays: Mapping[str, np.ndarray], measurements: KspaceMeasurements, threads: int | None
) -> tuple[dict[str, np.ndarray], Result]:
    if not isinstance(measurements, CartesianMeasurements):
        raise SolverError("view sharing needs Cartesian samples")
    held = np.array(arrays.get("held", np.zeros((len(measurements.kspace), *settings.shape), np.complex64)))
    held[:, measurements.lines] = measurements.kspace
    state = {**arrays, "held": held} | ({} if measurements.maps is None else {"maps": measurements.maps})
    coils = to_image(held)
    if "maps" in state or len(held) == 1:
        image = (coils * np.conj(state.get("maps", 1))).sum(0).astype(np.complex64)
    else:
        image = np.linalg.norm(coils, axis=0).astype(np.complex64)
    support = np.zeros(settings.shape, np.uint8)
    method = settings.method if "held" in arrays else "sbl"
    known = "maps" in state or len(held) == 1
    return state, Result(image, abs(image), support, method, 0, 1, True, 1.0, 0.0, ("View sharing only.",), known)


def warm_up() -> None:
    """Nothing here is compiled."""
