"""The breathing, found in small copies of the live images. Frames are taken to be evenly spaced."""

import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import ndimage

from sblmri.data.measurements import CartesianMeasurements, KspaceMeasurements
from sblmri.solvers.beat.frames import Job
from sblmri.solvers.beat.splines import Splines
from sblmri.solvers.step import State, step

_BLURS = (2.0, 2.0, 1.0, 1.0, 0.5, 0.5)
"""Pixels of a thumbnail, for each step of the registration."""
_STIFFNESS = 0.05
_BATCH = 256
_SETTLING = 20


class Thumbnails(NamedTuple):
    """`images` (frame, y, x) are magnitudes, with a mean near one. Frames of one `patterns` value sample alike."""

    images: np.ndarray
    patterns: np.ndarray


class Breathing(NamedTuple):
    """Frame t shows at each pixel the tissue that at the end of expiration lies Σ amplitudes[t, k] · flows[k] away.

    `flows` are (component, along y or x, y, x), in pixels of the full image, on the thumbnails' grid. The first
    amplitude grows on inspiration. `expiration` marks the frames at its end. `skewness` says how much longer the
    body rests there than at the other end.
    """

    amplitudes: np.ndarray
    flows: np.ndarray
    expiration: np.ndarray
    skewness: float


def thumbnails_of(job: Job) -> Thumbnails:
    """Tracking copes with any sampling, where a navigator made of the centre of k-space would need that centre.

    The first frames are tracked again, backwards: while the tracker settles, its images change more than the body.
    """
    shape, state = job.settings.shape, State(job.settings)
    scale = min(1, job.parameters.thumbnail_side / max(shape))
    along_y, along_x = (_shrinking(n, max(2, round(scale * n))) for n in shape)

    def tracked(state: State, frame: KspaceMeasurements) -> tuple[State, np.ndarray]:
        job.pause()
        state, result = step(state, frame, threads=job.threads, model=job.model)
        return state, (along_y @ abs(result.image) @ along_x.T).astype(np.float32)

    images, patterns, first, back = [], [], list[KspaceMeasurements](), state
    for frame in cast(Iterable[KspaceMeasurements], job.read()):
        state, image = tracked(state, frame)
        images.append(image)
        patterns.append(_pattern(frame))
        if len(first) < _SETTLING:
            first.append(replace(frame, maps=None, noise=None, calibration=None))
            back = state
    for number in reversed(range(len(first) - 1)):
        back, images[number] = tracked(back, first[number])
    stack = np.stack(images)
    stack /= np.float32(stack.mean(dtype=float) or 1)
    return Thumbnails(stack, np.array(patterns))


def find_breathing(job: Job, images: np.ndarray, beat_frames: float) -> Breathing:
    """Register every thumbnail to their mean, and keep the principal components of what is slow in that flow."""
    parameters, splines = job.parameters, Splines(images.shape[1:], job.parameters.navigator_knots)
    flows = _registered(job, images, splines)
    # A mean over just one beat takes out the heart's own motion, with all its harmonics.
    box = (beat_frames / 2 + 0.5 - abs(np.arange(-round(beat_frames), round(beat_frames) + 1))).clip(0, 1)
    flows = ndimage.correlate1d(flows, box / box.sum(), axis=0, mode="nearest")
    flows = ndimage.gaussian_filter1d(flows, parameters.breath_smoothing * beat_frames, axis=0, mode="nearest")
    flows -= flows.mean(axis=0)
    # A flow counts for as much as it changes the image, so that empty regions do not.
    slopes = np.stack(np.gradient(images.mean(axis=0)))
    weighted = (flows * np.sqrt(splines.sums(slopes**2))).reshape(len(flows), -1)
    amplitudes = np.linalg.svd(weighted, full_matrices=False)[0][:, : parameters.breath_components]
    fields = splines.fields(np.tensordot(amplitudes, flows, (0, 0)))
    amplitudes, fields = amplitudes * len(flows) ** 0.5, fields / len(flows) ** 0.5
    fields *= -np.divide(job.settings.shape, images.shape[1:])[:, None, None]
    # The body rests longer after breathing out than after breathing in.
    if (skewness := float(np.mean(amplitudes[:, 0] ** 3))) < 0:
        amplitudes, fields = -amplitudes, -fields
    expiration = amplitudes[:, 0] <= np.quantile(amplitudes[:, 0], parameters.expiration_share)
    return Breathing(amplitudes - amplitudes[expiration].mean(axis=0), fields, expiration, abs(skewness))


def without_breathing(job: Job, images: np.ndarray, breathing: Breathing) -> np.ndarray:
    """The thumbnails, moved to the end of expiration."""
    flows = breathing.flows * -np.divide(images.shape[1:], job.settings.shape)[:, None, None]
    moved = np.empty_like(images)
    for image, amplitudes, out in zip(images, breathing.amplitudes, moved, strict=True):
        job.pause()
        out[:] = _moved(image, np.tensordot(amplitudes, flows, 1))
    return moved


def _registered(job: Job, images: np.ndarray, splines: Splines) -> np.ndarray:
    """The spline coefficients of the flows that move each image onto the others, by Lucas and Kanade's method."""
    flows, moved = np.zeros((len(images), 2, *splines.shape), np.float32), images.copy()
    for blur in _BLURS:
        reference = ndimage.gaussian_filter(moved.mean(axis=0), blur, mode="nearest")
        slopes = np.stack(np.gradient(reference))
        products = slopes[:, None] * slopes
        for start in range(0, len(images), _BATCH):
            job.pause()
            batch = slice(start, start + _BATCH)
            blurred = ndimage.gaussian_filter(moved[batch], (0, blur, blur), mode="nearest")
            blurred *= reference.mean() / (blurred.mean(axis=(1, 2), keepdims=True) + np.float32(1e-6))
            sums = splines.sums(slopes * (reference - blurred)[:, None])
            flows[batch] += splines.step(products, sums, flows[batch], _STIFFNESS * splines.curvatures(products))
            moved[batch] = list(map(_moved, images[batch], splines.fields(flows[batch])))
    return flows


def _moved(image: np.ndarray, flow: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(image, np.indices(image.shape) + flow, order=1, mode="nearest")


def _shrinking(size: int, smaller: int) -> np.ndarray:
    weights = np.exp(-2 * ((np.arange(size) + 0.5) * smaller / size - 0.5 - np.arange(smaller)[:, None]) ** 2)
    return weights / weights.sum(axis=1, keepdims=True)


def _pattern(frame: KspaceMeasurements) -> int:
    places = frame.lines if isinstance(frame, CartesianMeasurements) else frame.trajectory
    return zlib.crc32(places.tobytes())
