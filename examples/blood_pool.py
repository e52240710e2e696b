"""A hook that follows the area of a blood pool in a bright-blood cine.

    sblmri serve --hook examples.blood_pool:area

The pool is the bright, connected region around a seed, which then moves with the pool's centre.
"""

from typing import Any

import numpy as np
from scipy import ndimage

SEED = (0.42, 0.62)
"""A point in the pool, as fractions of the image's height and width. This one is in the phantom's left ventricle."""
THRESHOLD = 0.6
"""Of the blood's brightness. It lies halfway to that of muscle."""

centres: dict[str, tuple[int, int]] = {}


def area(result: Any) -> dict[str, Any]:
    if result.provisional:  # The first frames of a scan are still aliased.
        return {}
    image = abs(result.image)
    y, x = centres.get(result.session) or (int(SEED[0] * image.shape[0]), int(SEED[1] * image.shape[1]))
    blood = np.median(image[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2])
    regions, _ = ndimage.label(image > THRESHOLD * blood)
    if not regions[y, x]:
        centres.pop(result.session, None)
        return {}
    pool = ndimage.binary_fill_holes(regions == regions[y, x])  # Papillary muscles count as part of the pool.
    centres[result.session] = tuple(round(place) for place in ndimage.center_of_mass(pool))
    if (spacing := result.geometry.pixel_spacing_mm) is None:
        return {"area_pixels": pool.sum(), "mask": pool}
    return {"area_mm2": pool.sum() * np.prod(spacing), "mask": pool}
