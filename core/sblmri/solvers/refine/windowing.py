"""A series cut into overlapping windows, so that memory does not grow with its length."""

import itertools
from typing import NamedTuple

MAX_KEPT = 40
OVERLAP = 10
"""Frames on each side that a window reads but leaves to its neighbour. Little is learned from farther away."""


class Window(NamedTuple):
    """The `frames` that are solved together, and those of them whose results are `kept`."""

    frames: range
    kept: range


def windows(count: int) -> list[Window]:
    """Windows of about equal length, whose kept frames are 0 to `count` − 1, each once and in order."""
    parts = -(-count // MAX_KEPT)
    edges = [part * count // parts for part in range(parts + 1)] if count else []
    return [
        Window(range(max(start - OVERLAP, 0), min(stop + OVERLAP, count)), range(start, stop))
        for start, stop in itertools.pairwise(edges)
    ]
