"""Radial scans as converters write them: with no trajectory, and no counter for the frame."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sblmri.data.series import ReadOptions
from sblmri.raw import radial
from sblmri.raw.protocol import EncodingSpace
from sblmri.raw.readout import Head, Readout


class SpokeCounter:
    """Numbers image lines in the order of their acquisition. Each partition and average repeats the same spokes."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[int, ...]] = Counter()

    def count(self, head: Head) -> int:
        self._counts[key := (head.encoding, head.slice, head.contrast, head.set, head.partition, head.average)] += 1
        return self._counts[key] - 1


def number_spoke(head: Head, spoke: int, per_frame: int | None) -> None:
    """With `per_frame`, the spoke's number sets its frame, in place of the scan's own counters and flags."""
    head.spoke = spoke
    if per_frame:
        head.repetition, head.phase = spoke // per_frame, 0
        head.ends_pass, head.ends_phase, head.ends_measurement = (spoke + 1) % per_frame == 0, False, False


class NamedTrajectory:
    """The trajectory that `options` names, in cycles per recon field of view. The first frame sets its sizes."""

    def __init__(self, first: Sequence[Readout], encoding: EncodingSpace, options: ReadOptions) -> None:
        self._options, head = options, first[0].head
        self._spokes = options.spokes_per_frame or len({readout.head.spoke for readout in first})
        lines = np.unique([readout.head.line for readout in first])
        steps = np.diff(lines)
        self._line_step = int(steps[0]) if len(lines) == self._spokes and len(set(steps)) == 1 else 0
        centre_out = np.linalg.norm(first[0].data, axis=0).argmax() < head.samples // 8
        self._centre = head.centre_sample if head.centre_sample or centre_out else head.samples // 2
        across = 2 * max(self._centre - head.discard_pre, head.samples - head.discard_post - self._centre)
        if abs(across - head.samples) <= 2:
            across = head.samples
        # Converters give as the encoded width either the samples of a spoke or the pixels of the image.
        self.oversampling = options.oversampling or across / encoding.encoded.matrix[1] * encoding.oversampling[1]
        height, width = encoding.recon.fov_mm or encoding.recon.matrix
        self._scale = np.array([height / width, 1]) / self.oversampling

    def traced(self, readout: Readout) -> Readout:
        head, centre = readout.head, self._centre + (self._options.gradient_delay or 0)
        path = radial.radial_trajectory(np.array([self._angle(head)]), head.samples, centre)[0] * self._scale
        return replace(readout, trajectory=(-path if head.reversed else path)[:, ::-1])

    def _angle(self, head: Head) -> float:
        """Even spokes follow the line counter where it is set, since they are often measured out of order."""
        ordering = str(self._options.trajectory)
        if (step := radial.increment(ordering)) is not None:
            return step * head.spoke
        place = head.line / self._line_step if self._line_step else head.spoke
        return (2 * math.pi if ordering == "radial-360" else math.pi) * (place / self._spokes % 1)
