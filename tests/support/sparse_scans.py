"""Sparse images measured in k-space, and the same frames as explicit matrices."""

import numpy as np

from sblmri import State, parse_frame, step
from sblmri.operators.encoding import Sense, encoding_of
from sblmri.operators.fourier import to_kspace
from sblmri.operators.wavelets import WaveletTransform
from sblmri.simulation.undersampling import coil_maps, draw_lines


def complex_normal(rng, shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / 2**0.5


def dense_centre_mask(rng, shape, fraction):
    """A 2-D mask whose odds fall with the square of the distance from the centre."""
    radius = np.hypot(*np.meshgrid(*(np.arange(side) / side - 0.5 for side in shape), indexing="ij"))
    ranks = (rng.exponential(size=shape) * (0.03 + radius) ** 2).ravel().argsort().argsort()
    return (ranks < round(fraction * ranks.size)).reshape(shape)


def masked_series(images, first_fraction=0.6, fraction=0.3, noise_std=0.0):
    """The fields of single-coil frames, each under a new 2-D mask."""
    rng = np.random.default_rng(0)
    return [
        {
            "kspace": to_kspace(image) + noise_std * complex_normal(rng, image.shape),
            "mask": dense_centre_mask(rng, image.shape, fraction if index else first_fraction),
        }
        for index, image in enumerate(images)
    ]


def run(settings, frames, state=None, threads=None):
    """The last state, and every result."""
    state, results = state or State(settings), []
    for fields in frames:
        state, result = step(state, parse_frame(settings, fields).measurements, threads=threads)
        results.append(result)
    return state, results


def explicit(settings, fields):
    """The matrix from wavelet coefficients to a frame's measurements, and those measurements."""
    measurements = parse_frame(settings, fields).measurements
    transform = WaveletTransform(settings.shape)
    atoms = transform.inverse(np.eye(np.prod(transform.padded_shape)).reshape(-1, *transform.padded_shape))
    columns = Sense(encoding_of(measurements, settings.shape), measurements.maps).forward(atoms)
    measured = columns.any(axis=0)
    return columns[:, measured].T, measurements.kspace[measured]


def line_series(images, coils, fractions, seed):
    """The fields of noise-free frames of whole lines: dense at the centre for an even seed, and anywhere for an odd."""
    rng, height = np.random.default_rng(seed), images.shape[1]
    maps = coil_maps(images.shape[1:], coils)
    for image, fraction in zip(images, fractions, strict=True):
        lines = rng.permutation(height)[: round(fraction * height)] if seed % 2 else draw_lines(rng, height, fraction)
        yield {"kspace": to_kspace(maps * image), "mask": np.isin(np.arange(height), lines), "maps": maps}


def is_called_exact(result):
    """Either of the two ways in which a noise-free frame can pass for exact."""
    return result.estimated_nmse <= 1e-6 or not any("Too few" in warning for warning in result.warnings)
