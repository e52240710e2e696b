"""A cheap stand-in for AᴴA, which ignores the breathing and knows only how often each knot's k-space was measured.

The search converges only if the stand-in is nowhere much smaller than AᴴA. So each frame counts for its two knots
separately, and what the motion spreads over k-space is allowed for.
"""

import numpy as np
import scipy.fft
from scipy import ndimage

from sblmri.solvers.beat.motion import Still
from sblmri.solvers.tracking.backend import to_complex, to_planes


class StandIn:
    """`coverage` is (knot, y, x) or (knot, y, 1). Where nothing moves, as in a gated cine, this is AᴴA itself."""

    def __init__(self, motion: Still, coverage: np.ndarray, phase: np.ndarray) -> None:
        self._frames, self._phase, self.coverage = motion.frames, phase, coverage
        if not motion.has_moved:
            self._encodings = {number: each.encoding for number, each in self._frames.observations(motion.numbers)}
            self._added = np.zeros_like(phase)
            return
        leak = self._frames.job.parameters.leak
        for axis in (1, 2):
            self.coverage = ndimage.correlate1d(self.coverage, [leak, 1 - 2 * leak, leak], axis, mode="wrap")
        self._encodings = dict(enumerate(map(self._frames.encoding_with, self.coverage)))
        self._added = self._damping(motion.reach)

    def _damping(self, reach: float) -> np.ndarray:
        """Tissue that is carried across an edge of the maps, or of the image, spreads over all of k-space."""
        frames, parameters = self._frames, self._frames.job.parameters
        maps = frames.sensitivity.maps * to_complex(self._phase, frames.shape[1])[:, None]
        modes = "wrap", "wrap" if self.coverage.shape[2] > 1 else "nearest"
        rough = np.sum(abs(maps - ndimage.gaussian_filter(maps, 1.5, mode=modes, axes=(2, 3))) ** 2, axis=1)
        rough = ndimage.maximum_filter(rough, 2 * round(reach / 2) + 1, mode=modes, axes=(1, 2))
        rough = ndimage.gaussian_filter(rough, 1, mode=modes, axes=(1, 2))
        unseen = 1 - np.sum(abs(maps) ** 2, axis=1)
        damping = (parameters.damping + unseen) * self.coverage.mean()
        return to_planes((damping + parameters.edge_damping * rough * self.coverage.max()) * (1 + 1j))

    def normal(self, images: np.ndarray) -> np.ndarray:
        self._frames.job.pause()
        out = images * self._added
        for knot, encoding in self._encodings.items():
            out[knot] += encoding.normal(images[knot], self._phase)
        return out

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """A draw of Aᴴw, for noise w of unit variance."""
        maps, draws = self._frames.sensitivity.maps, []
        for coverage in self.coverage:
            white = rng.standard_normal((*maps.shape[1:], 2), np.float32).view(np.complex64)[..., 0]
            seen = scipy.fft.ifft2(white * np.sqrt(scipy.fft.ifftshift(coverage)), norm="ortho")
            draws.append(self._frames.backend.without_phase(np.sum(maps.conj() * seen, axis=1), self._phase))
        return np.stack(draws)
