"""The planes that an array could be made of, and whether they hold k-space or images."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.series import Domain
from sblmri.io.arrays import evidence
from sblmri.io.arrays.axes import Axes, spelled
from sblmri.io.arrays.evidence import Pair
from sblmri.io.arrays.stored import NamedArray, StoredArray
from sblmri.io.arrays.variables import SMALLEST_IMAGE_SIDE

PLAIN_FOCUS = 0.25
"""A plane that scores this holds a spectrum."""

USUAL_SHARE = 0.6
"""The usual pair of axes is kept if it scores this share of the best."""

OUTER_AXES = ("frame", "slice", "echo", "set")
"""What may lie around (coil, y, x), in the likeliest order."""
MOST_AXES = len(OUTER_AXES) + 3

_PLURALS = {"kz": "partitions of a volume", "echo": "echoes", "complex": "parts, real and imaginary"}


@dataclass(frozen=True)
class Survey:
    """`known` is the (y, x) pair of axes, where something states it."""

    array: StoredArray
    known: Pair | None = None

    @cached_property
    def long_axes(self) -> list[int]:
        long = [axis for axis, n in enumerate(self.array.shape) if n > 1]
        if not 2 <= len(long) <= MOST_AXES and self.known is None:
            raise FileError(f"{self.array.path.name}: expected 2 to {MOST_AXES} axes longer than 1, got {self.array}")
        return long

    @cached_property
    def usual(self) -> Pair:
        """Where the file's own program puts an image's axes."""
        first, second = self.known or (self.long_axes[:2] if self.array.column_major else self.long_axes[-2:])
        return first, second

    @cached_property
    def pairs(self) -> list[Pair]:
        if self.known:
            return [self.known]
        wide = [axis for axis in self.long_axes if self.array.shape[axis] >= SMALLEST_IMAGE_SIDE]
        pairs = itertools.combinations(wide, 2)
        return [pair for pair in pairs if self.array.shape[pair[0]] * self.array.shape[pair[1]] <= 2**22] or [
            self.usual
        ]

    @cached_property
    def planes(self) -> dict[Pair, np.ndarray]:
        """A plane across frames is slow to read, so the others are left alone if the usual one is beyond doubt."""
        found: dict[Pair, np.ndarray] = {}
        for pair in sorted(self.pairs, key=lambda pair: pair != self.usual):
            found[pair] = evidence.planes(self.array, pair)
            if pair == self.usual and evidence.focus(found[pair]).score >= USUAL_SHARE:
                break
        return found

    @cached_property
    def scores(self) -> dict[Pair, float]:
        return {pair: evidence.focus(stack).score for pair, stack in self.planes.items()}

    @cached_property
    def best(self) -> Pair:
        """The pair with the highest score."""
        return max(self.scores, key=self.scores.__getitem__)

    def domain(self) -> Domain:
        """Complex values are k-space unless their spectrum is the more concentrated of the two."""
        if self.array.dtype.kind != "c":
            return "image"
        own, stack = self.scores[self.best], self.planes[self.best]
        # Across frames and coils k-space is as smooth as an image, so a plain spectrum is compared with itself alone.
        is_plain = own >= PLAIN_FOCUS and min(stack.shape[1:]) >= evidence.LONG_AXIS
        spectral = max(map(evidence.spectral_focus, [stack] if is_plain else self.planes.values()))
        if spectral <= max(own, PLAIN_FOCUS):
            return "kspace"
        # The k-space of a small object is spread out too, but it peaks at the very centre.
        if spectral > 2 * own and not any(map(evidence.peaks_in_middle, self.planes.values())):
            return "image"
        found = f"{self.array.path.name}: {self.array} is concentrated both as it is and after an FFT"
        raise AmbiguousFileError(found, "domain", [("kspace", ""), ("image", "")])

    @property
    def is_plainly_images(self) -> bool:
        try:
            return self.domain() == "image"
        except AmbiguousFileError:
            return False

    def named(self, pair: Pair, others: dict[int, str]) -> NamedArray:
        names = {pair[0]: "y", pair[1]: "x", **others}
        return NamedArray(self.array, tuple(names.get(axis, "") for axis in range(len(self.array.shape))))

    def filled(self, pair: Pair, second: str = "coil") -> Axes:
        """The likeliest names around `pair`: time outermost."""
        rest = [axis for axis in self.long_axes if axis not in pair]
        if rest and rest[0] > pair[1]:
            rest.reverse()
        others = (*OUTER_AXES[: len(rest) - 1], "coil") if len(rest) > 2 else ("frame", second)
        names = {pair[0]: "y", pair[1]: "x", **dict(zip(rest, others, strict=False))}
        return tuple(names.get(axis, "") for axis in range(len(self.array.shape)))


def ask_axes(array: StoredArray, problem: str, choices: list[Axes]) -> AmbiguousFileError:
    def meaning(axes: Axes) -> str:
        counted = [(name, n) for name, n in zip(axes, array.shape, strict=True) if name not in ("", "y", "x", "sample")]
        return ", ".join(f"{n} {_PLURALS.get(name, name + 's')}" for name, n in counted if n > 1)

    found = f"{array.path.name}: {array} {problem}"
    return AmbiguousFileError(found, "axes", [(spelled(axes), meaning(axes)) for axes in choices])
