"""Simulated k-space sequences, and running them through the step."""

from functools import cache

import numpy as np

import sblmri
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.undersampling import Undersampling, simulate


@cache
def heart(shape=(64, 64), frames=12):
    """The beating phantom, with a smooth phase."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    return np.array(list(beating_heart(shape, frames))) * np.exp(1j * (x - 0.7 * y**2))


def scan(images, **plan):
    return list(simulate(images, Undersampling(**plan)))


def reconstruct(frames, threads=1, **settings):
    operator = "noncartesian" if "trajectory" in frames[0].fields() else "cartesian"
    state, results = sblmri.State(sblmri.Settings(frames[0].reference.shape, operator, **settings)), []
    for frame in frames:
        state, result = sblmri.step(state, frame.measurements, threads=threads)
        results.append(result)
    return results


def errors_db(frames, results=None, **settings):
    results = results or reconstruct(frames, **settings)
    return 10 * np.log10([sblmri.nmse(r.image, f.reference) + 1e-30 for f, r in zip(frames, results, strict=True)])


def altered(frame, **fields):
    operator = "noncartesian" if "trajectory" in frame.fields() else "cartesian"
    return sblmri.parse_frame(sblmri.Settings(frame.reference.shape, operator), frame.fields() | fields)
