"""The bands of the nested wavelet layout, within which a coefficient's neighbours are measured much as it is."""

from copy import copy

import numpy as np
from scipy.fft import irfft2, rfft2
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


def uncropped(transform: WaveletTransform) -> WaveletTransform:
    """The same wavelets, on the image with its padding."""
    whole = copy(transform)
    whole.shape = transform.padded_shape
    return whole


def pixel_variances(variances: np.ndarray, transform: WaveletTransform, levels: int) -> np.ndarray:
    """The diagonal of Wᵀ diag(`variances`) W. A band's wavelets are shifts of one, so it is a sum of convolutions."""
    shape, whole = transform.padded_shape, uncropped(transform)
    total = np.zeros(shape)
    for band in bands_of(transform, levels):
        first, spread = np.zeros((2, *shape))
        first[band][0, 0] = 1
        rows, columns = np.floor_divide(shape, first[band].shape)
        spread[::rows, ::columns] = variances[band]
        total += irfft2(rfft2(spread) * rfft2(whole.inverse(first) ** 2), shape)
    return total[: transform.shape[0], : transform.shape[1]].clip(0)
