"""A frame in the orthonormal wavelet transform, where a sparse image can be recovered exactly.

The state holds the previous frame's `support_mask`, and `support_energy`, a running mean of each coefficient's share of
a frame, from which the variances start.
"""

from collections.abc import Mapping

import numpy as np

from sblmri.calibration import Coils
from sblmri.data import limits
from sblmri.data.result import Result, Support, support_codes
from sblmri.data.settings import Method, Settings
from sblmri.operators.encoding import Encoding
from sblmri.operators.wavelets import WaveletTransform
from sblmri.solvers.bands import bands_of
from sblmri.solvers.hierarchy import squared, support_of
from sblmri.solvers.sequence import carried_energy, frame_warnings
from sblmri.solvers.support.search import SupportSearch
from sblmri.solvers.support.system import KspaceSystem, energy
from sblmri.solvers.support.verification import verified_fit

Arrays = Mapping[str, np.ndarray]

ALIGNED = 0.85
"""A real image is as sparse when it is moved by a pixel. One made from few wavelets has less than this share."""

EMPTY_HALF = 3e-6
"""An image that is sparse wherever it lies has less than this share of its energy in the weaker half of them."""

LEAST_EXPLAINED = 0.5
"""A frame whose support holds less of its energy is mostly noise, and the next one leans on the frame before it."""

HOPELESS_NMSE = 0.1
"""A sparse fit that is in this much doubt gives way to the shift-invariant one."""

LOUDEST_NOISE = 1e3
"""A given noise level counts up to this many times the data, which it already drowns."""


def looks_sparse(settings: Settings, image: np.ndarray) -> bool:
    transform = WaveletTransform(settings.shape, settings.wavelet, settings.levels)
    sizes = abs(transform.forward(np.stack([image, np.roll(image, 1, (0, 1))]) / (abs(image).max() or 1)))
    energies = np.sort(squared(sizes[0]), axis=None)
    sizes[:, *bands_of(transform, settings.levels)[-1]] = 0
    here, moved = np.sqrt(sizes).sum(axis=(1, 2)) ** 2
    return bool(here < ALIGNED * moved or energies[: energies.size // 2].sum() < EMPTY_HALF * energies.sum())


def sparse_result(settings: Settings, arrays: Arrays, coils: Coils, encoding: Encoding) -> Result | None:
    """None where the search finds no support. Always on one core."""
    system = KspaceSystem(settings, encoding, coils.maps)
    method: Method = settings.method if "support_mask" in arrays else "sbl"
    prior = np.zeros(system.shape, bool) if method == "sbl" else arrays["support_mask"]
    noise = settings.noise_std and max(min(settings.noise_std / system.y_unit, LOUDEST_NOISE) ** 2, system.floor)
    search = SupportSearch(system, prior, method, noise, settings.effort)
    found = search.run(None if method == "sbl" else arrays["support_energy"], coils.noise_variance / system.y_unit**2)
    if found is None:
        return None
    kept, posterior = found
    fit, support = verified_fit(system, kept, posterior, noise), kept & posterior.support
    image = system.transform.inverse(fit.mean) * (system.sensitivity > 0)
    error = float(fit.variances.sum(dtype=np.float64))
    nmse = error / (error + energy(image))
    if fit.ambiguous and nmse > HOPELESS_NMSE:
        return None
    # Maps and k-space at opposite ends of their ranges give an image beyond single precision.
    low, high = limits.MAGNITUDE_RANGE
    unit = system.x_unit if low / 1e3 < system.x_unit < high * 1e3 else np.float64(system.x_unit)
    warnings = frame_warnings(settings, system.count, False, fit.ambiguous, nmse)
    return Result(
        image=image * unit,
        std=np.sqrt(fit.variances) * unit,
        support=support_codes(prior, support),
        method=method,
        support_size=int(support.sum()),
        iterations=search.rounds,
        converged=not warnings,
        estimated_nmse=nmse,
        noise_std=settings.noise_std or fit.noise**0.5 * system.y_unit,
        warnings=warnings,
    )


def carried(settings: Settings, arrays: Arrays, result: Result, searched: bool) -> dict[str, np.ndarray]:
    """What the next search starts from."""
    peak = float(abs(result.image).max()) or 1
    x = WaveletTransform(settings.shape, settings.wavelet, settings.levels).forward(result.image / peak)
    variance = squared(result.std / peak).mean()
    support = np.isin(result.support, (Support.KEPT, Support.NEW)) if searched else support_of(x, variance)
    explained = energy(x * support) / (energy(x) + variance * settings.pixels or 1)
    if explained <= LEAST_EXPLAINED and "support_mask" in arrays:
        return {name: arrays[name] for name in ("support_mask", "support_energy")}
    shares = carried_energy(arrays.get("support_energy"), x.astype(np.complex64), explained)
    return {"support_mask": support, "support_energy": shares}
