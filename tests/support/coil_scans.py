"""Small simulated scans, and a way to feed them to the coil model."""

import numpy as np

from sblmri import Settings, parse_frame
from sblmri.calibration import CalibrationParameters, update_coils
from sblmri.operators import nufft
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.undersampling import coil_maps

SHAPE = (47, 54)


def blob(shape=SHAPE, centre=(0.0, 0.0), radius=0.75):
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    texture = (1.5 + np.sin(9 * x + 4 * y) * np.cos(7 * y)) * np.exp(1j * (x + y**2))
    return texture * (np.hypot(y - centre[0], x - centre[1]) <= radius)


def coil_images(image, coils=8):
    return image * coil_maps(image.shape, coils)


def noisy(kspace, seed, level=0.005):
    rng = np.random.default_rng(seed)
    return kspace + level * (rng.standard_normal(kspace.shape) + 1j * rng.standard_normal(kspace.shape))


def cartesian(images, mask=None, seed=0):
    mask = np.ones(images.shape[1], bool) if mask is None else mask
    return {"kspace": noisy(to_kspace(images), seed), "mask": mask}


def noncartesian(images, trajectory, seed=0):
    return {"kspace": noisy(nufft.forward(images, trajectory), seed), "trajectory": trajectory}


def central_lines(count, height=SHAPE[0]):
    return abs(np.arange(height) - height // 2 + 0.5) < count / 2


def measured(fields, shape=SHAPE):
    return parse_frame(Settings(shape, "noncartesian" if "trajectory" in fields else "cartesian"), fields).measurements


def feed(frames, shape=SHAPE, arrays=(), **parameters):
    """The coil model after each frame. Carried arrays are made read-only, so that a change to one raises."""
    arrays, models = dict(arrays), []
    for fields in frames:
        models.append(update_coils(shape, arrays, measured(fields, shape), CalibrationParameters(**parameters)))
        arrays = models[-1].arrays
        for array in arrays.values():
            array.flags.writeable = False
    return models


def combined(model, images):
    virtual = np.tensordot(model.compression, images, 1)
    return np.sum(model.maps.conj() * virtual, axis=0) / np.sum(abs(model.maps) ** 2, axis=0)


def unexplained_db(model, images):
    """The share of the virtual coils' images that the maps cannot express."""
    virtual = np.tensordot(model.compression, images, 1)
    left = virtual - model.maps * combined(model, images)
    if model.second_maps is not None:
        left -= model.second_maps * np.sum(model.second_maps.conj() * left, axis=0)
    return 20 * np.log10(np.linalg.norm(left) / np.linalg.norm(virtual))


def torso(shape, coils=8, beyond=-4, shift=0.0):
    """Coil images of a body that reaches `beyond` rows past the bottom edge, and folds in at the top if that is over 0.

    It always meets the top edge. `shift` moves its organs along y, in pixels.
    """
    height, width = shape
    rows = np.arange(height + max(beyond, 0))
    y, x = np.meshgrid(2 * rows / height - 1, np.linspace(-1, 1, width), indexing="ij")
    moved = y + 2 * shift / height
    organs = 1 + 0.5 * np.tanh(8 * np.sin(7 * moved + 3 * x) * np.cos(5 * x - 2 * moved))
    body = organs * np.exp(1j * (x + moved**2)) * (abs(x) < 0.8 - 0.1 * moved**2) * (rows < height + beyond)[:, None]
    angles = 2 * np.pi * (np.arange(coils)[:, None, None] + 0.3) / coils
    far = (y - 1.5 * np.sin(angles)) ** 2 + (x - 1.5 * np.cos(angles)) ** 2
    images = body * np.exp(1j * (angles + 0.8 * (y * np.cos(angles) - x * np.sin(angles)))) / (0.5 + far)
    images[:, : len(rows) - height] += images[:, height:]
    return images[:, :height]


def interleaved(step, frame, height=SHAPE[0], centre=0):
    return ((np.arange(height) - frame) % step == 0) | central_lines(centre, height)
