"""The bands of the nested wavelet layout, within which a coefficient's neighbours are measured much as it is."""

import numpy as np
from scipy.ndimage import uniform_filter

from sblmri.operators.wavelets import WaveletTransform

Band = tuple[slice, slice]


def bands_of(transform: WaveletTransform, levels: int) -> list[Band]:
    """From the finest to the coarsest. An axis is halved only as often as its length allows."""
    bands: list[Band] = []
    corner = transform.padded_shape
    for level in range(1, levels + 1):
        inner = [
            side // 2 if 2**level <= length else side for side, length in zip(corner, transform.shape, strict=True)
        ]
        rows, columns = ((slice(0, low), slice(low, side)) for low, side in zip(inner, corner, strict=True))
        bands += [(rows[0], columns[1]), (rows[1], columns[0]), (rows[1], columns[1])]
        corner = (inner[0], inner[1])
    bands.append((slice(0, corner[0]), slice(0, corner[1])))
    return [band for band in bands if all(axis.stop > axis.start for axis in band)]


def pooled(values: np.ndarray, bands: list[Band], width: int) -> np.ndarray:
    """Each value's mean with its neighbours in the same band, over a square of side `width`."""
    means = np.empty_like(values)
    for band in bands:
        means[band] = uniform_filter(values[band], width, mode="wrap")
    return means
