"""A bounded memory of earlier images, and the blend of them that looks most like the present frame."""

from typing import NamedTuple, Self

import numpy as np

from sblmri.solvers.tracking.memo import derived
from sblmri.solvers.tracking.observation import Observation

MAX_BYTES = 2**25
SKETCH_PIXELS = 4096
"""Images are compared on evenly spaced whole columns, of about this many pixels in all."""

_LEAST_FRAMES = 3


class Memory(NamedTuple):
    """Complex `images` (set, y, x), oldest first; their `sketches` (image, value); and the number of the `first`."""

    images: tuple[np.ndarray, ...] = ()
    sketches: np.ndarray = np.empty((0, 0), np.float32)
    first: int = 0

    def with_image(self, image: np.ndarray, most: int) -> Self:
        dropped = max(len(self.images) + 1 - min(most, MAX_BYTES // image.nbytes), 0)
        sketch = _sketch(image)[None]
        sketches = np.concatenate([self.sketches.reshape(-1, sketch.size), sketch])[dropped:]
        return type(self)((*self.images, image)[dropped:], sketches, self.first + dropped)

    def without(self, image: np.ndarray) -> Self:
        kept = [index for index, each in enumerate(self.images) if each is not image]
        return type(self)(tuple(self.images[index] for index in kept), self.sketches[kept], self.first)

    def departures(self) -> tuple[np.ndarray, np.ndarray]:
        """The sketches less the latest one, and their Gram matrix. Neither waits for the next frame's data."""

        def make() -> tuple[np.ndarray, np.ndarray]:
            departures = self.sketches - self.sketches[-1:]
            return departures, (departures @ departures.T).astype(np.float64)

        return derived(self.sketches, "departures", make)


def recalled(
    observation: Observation, memory: Memory, mean: np.ndarray, residual: np.ndarray, phase: np.ndarray
) -> np.ndarray | None:
    """Σ w_j (x_j − m), with the w of a ridge regression of the residual on those differences, scaled to Σ |w_j| = 1."""
    if len(memory.images) < _LEAST_FRAMES:
        return None
    parameters, passes = observation.model.parameters, observation.model.passes
    own, wanted = (_sketch(passes.with_phase(planes, phase)) for planes in (mean, residual))
    (departures, gram), own = memory.departures(), own - memory.sketches[-1]
    overlaps, evidence = departures @ own, departures @ wanted - own @ wanted
    gram = gram - overlaps - overlaps[:, None] + own @ own
    gram += np.diag(parameters.memory_ridge * gram.diagonal() + 1e-6 * (own @ own) + 1e-30)
    picks = np.argsort(-abs(np.linalg.solve(gram, evidence)), kind="stable")[: parameters.memory_picks]
    weights = np.linalg.solve(gram[np.ix_(picks, picks)], evidence[picks])
    if not weights @ evidence[picks] > parameters.least_recalled * observation.sensing.share * float(wanted @ wanted):
        return None
    weights = (weights / abs(weights).sum()).astype(np.float32)
    blend = passes.blend([memory.images[pick] for pick in picks], weights)
    return passes.blend([passes.without_phase(blend, phase), mean], [1, -weights.sum()])


def _sketch(images: np.ndarray) -> np.ndarray:
    height, width = images.shape[1:]
    pace = min(max(1, height * width // SKETCH_PIXELS), width)
    return np.ascontiguousarray(images[..., pace // 2 :: pace]).ravel().view(np.float32)
