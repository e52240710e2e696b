"""Whether an array holds k-space or images, and which axis is which, where its format does not say."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sblmri.data import limits
from sblmri.data.file_errors import AmbiguousFileError, FileError
from sblmri.data.series import Domain
from sblmri.io.arrays import evidence
from sblmri.io.arrays.axes import Axes, spelled
from sblmri.io.arrays.evidence import Pair
from sblmri.io.arrays.neighbours import Neighbours
from sblmri.io.arrays.stored import NamedArray, StoredArray
from sblmri.io.arrays.variables import SMALLEST_IMAGE_SIDE

PLAIN_FOCUS = 0.25
"""A plane that scores this holds a spectrum."""

USUAL_SHARE = 0.6
"""The usual pair of axes is kept if it scores this share of the best."""

USUAL_COILS = 64
"""Few arrays have more."""

_PLURALS = {"kz": "partitions of a volume", "echo": "echoes"}


@dataclass(frozen=True)
class Survey:
    """The planes that an array could be made of. `known` is the (y, x) pair of axes, where something states it."""

    array: StoredArray
    known: Pair | None = None

    @cached_property
    def long_axes(self) -> list[int]:
        long = [axis for axis, n in enumerate(self.array.shape) if n > 1]
        if not 2 <= len(long) <= 5 and self.known is None:
            raise FileError(f"{self.array.path.name}: expected 2 to 5 axes longer than 1, got {self.array}")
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

    def domain(self) -> Domain:
        """Complex values are k-space unless their spectrum is the more concentrated of the two."""
        if self.array.dtype.kind != "c":
            return "image"
        own = max(self.scores.values())
        spectral = max(map(evidence.spectral_focus, self.planes.values()))
        if spectral <= max(own, PLAIN_FOCUS):
            return "kspace"
        # The k-space of a small object is spread out too, but it peaks at the very centre.
        if spectral > 2 * own and not any(map(evidence.peaks_in_middle, self.planes.values())):
            return "image"
        found = f"{self.array.path.name}: {self.array} is concentrated both as it is and after an FFT"
        raise AmbiguousFileError(found, "domain", [("kspace", ""), ("image", "")])

    def kspace_pair(self) -> Pair:
        """The axes along which the energy gathers at the centre."""
        best = max(self.scores, key=self.scores.__getitem__)
        if self.scores.get(self.usual, -1) >= USUAL_SHARE * self.scores[best] or len(self.scores) == 1:
            return self.usual if self.usual in self.scores else best
        if self.scores[best] < PLAIN_FOCUS and self.usual in self.scores:
            return self.usual
        rivals = [pair for pair, score in self.scores.items() if score >= 0.7 * self.scores[best]]
        if len(rivals) > 1:
            choices = self._kspace_choices(best) if self._partitions(best) else list(map(self._filled, rivals))
            raise self._ask("does not show which two axes are y and x", choices)
        return best

    def kspace_axes(self, hints: Mapping[str, int], is_our_layout: bool) -> tuple[NamedArray, str]:
        """The axes of Cartesian k-space, and the reason for them. `hints` are lengths that other arrays imply."""
        pair, shape = self.kspace_pair(), self.array.shape
        rest = [axis for axis in self.long_axes if axis not in pair]
        is_usual = not self.array.column_major and len(shape) == 4 and pair == (2, 3)
        if is_usual and is_our_layout:
            return NamedArray(self.array, ("frame", "coil", "y", "x")), ""
        if len(rest) > 2:
            raise self._ask("has more axes than frame, coil, y and x", self._kspace_choices(pair))
        if self._partitions(pair):
            raise self._ask("peaks in the middle of three axes, as a volume's k-space does", self._kspace_choices(pair))
        found = evidence.focus(self.planes[pair])
        along = {axis: Neighbours(self.array, pair, axis, found.ends.prod() > found.middle.prod()) for axis in rest}
        orders = itertools.permutations(("coil", "frame"), len(rest))
        readings = [self._named(pair, dict(zip(rest, order, strict=True))) for order in orders]
        possible = [named for named in readings if named.size("coil") <= limits.MAX_COILS] or readings
        agreeing = [named for named in possible if all(named.size(name) == n for name, n in hints.items())]
        if is_usual:
            named, reason = NamedArray(self.array, ("frame", "coil", "y", "x")), ""
        elif len(possible) == 1:
            named, reason = possible[0], f"no more than {limits.MAX_COILS} coils are possible" * bool(rest)
        elif len(agreeing) == 1:
            return agreeing[0], "the arrays that go with it have those lengths"
        else:
            named, reason = self._with_time(pair, possible, along)
        for axis in rest:
            name = named.axes[axis]
            if hints.get(name) != shape[axis] and (
                along[axis].unlike_coils if name == "coil" else along[axis].unlike_time
            ):
                problem = f"is k-space, but its axis of {shape[axis]} does not look like {name}s"
                raise self._ask(problem, self._kspace_choices(pair))
        return named, reason

    def _with_time(
        self, pair: Pair, readings: list[NamedArray], along: dict[int, Neighbours]
    ) -> tuple[NamedArray, str]:
        signs = {axis: sign for axis in along if (sign := along[axis].sign_of_time)}
        long = [axis for axis in along if self.array.shape[axis] > USUAL_COILS]
        if len(long) == 1 and along[long[0]].like_coils:
            signs.pop(long[0], None)
        elif len(long) == 1:
            signs = {long[0]: "it is long, and does not look like coils"}
        if len(signs) != 1:
            raise self._ask("is k-space, but does not show coils from frames", self._kspace_choices(pair))
        ((axis, sign),) = signs.items()
        return next(named for named in readings if named.axes[axis] == "frame"), f"axis {axis} is time: {sign}"

    def _partitions(self, pair: Pair) -> list[int]:
        long = [axis for axis in self.long_axes if axis not in pair and self.array.shape[axis] >= SMALLEST_IMAGE_SIDE]
        return [axis for axis in long if evidence.gathers_along(self.array, pair, axis)][:1]

    def _kspace_choices(self, pair: Pair) -> list[Axes]:
        """Every plausible reading around `pair`, with those of a volume first if the values show one."""
        planes = [{pair[0]: "y", pair[1]: "x"}]
        for third in self._partitions(pair):
            names = ("x", "y", "kz") if self.array.column_major else ("kz", "y", "x")
            planes.insert(0, dict(zip(sorted((*pair, third)), names, strict=True)))
        choices = []
        for known in planes:
            rest = [axis for axis in self.long_axes if axis not in known]
            rest = rest if self.array.column_major else rest[::-1]
            for order in itertools.permutations(("coil", "frame", "slice"), len(rest)):
                named = known | dict(zip(rest, order, strict=True))
                if all(self.array.shape[axis] <= limits.MAX_COILS for axis in rest if named[axis] == "coil"):
                    choices.append(tuple(named.get(axis, "") for axis in range(len(self.array.shape))))
        return choices or [self._filled(pair)]

    def image_axes(self) -> tuple[NamedArray, str]:
        """The axes of an image series, by the format's habit, a square shape, and the axis of least change."""
        ends = [(self.long_axes[0], self.long_axes[1]), (self.long_axes[-2], self.long_axes[-1])]
        if len(self.long_axes) > 3:
            raise self._ask("holds images, with more than one axis besides y and x", self._image_choices())
        pairs = [pair for pair in dict.fromkeys(ends) if pair in self.pairs] or self.pairs
        if len(pairs) == 1:
            return NamedArray(self.array, self._filled(pairs[0])), ""
        shape, still = self.array.shape, evidence.still_axis(self.array)
        shortest = min(shape[axis] for axis in self.long_axes)
        votes = {
            "the images change least along the frames": [pair for pair in pairs if still not in pair],
            "the images are square": [pair for pair in pairs if shape[pair[0]] == shape[pair[1]]],
        }
        cast = {reason: chosen[0] for reason, chosen in votes.items() if len(chosen) == 1}
        pair = self.usual if not cast or self.usual in cast.values() else next(iter(cast.values()))
        (time,) = set(self.long_axes) - set(pair)
        # Without stillness to show it, time must be the shortest axis, or go with the habit and square images.
        is_plain = shape[time] == shortest or (pair == self.usual and pair in cast.values())
        if still != time and (not is_plain or (still is not None and shape[still] == shortest < shape[time])):
            raise self._ask("holds images, but does not show which axis is time", [self._filled(p) for p in self.pairs])
        reasons = [reason for reason, chosen in cast.items() if chosen == pair]
        return NamedArray(self.array, self._filled(pair)), " and ".join(reasons) or "the usual order in this format"

    def _image_choices(self) -> list[Axes]:
        pair = max(self.pairs, key=lambda pair: (min(self.array.shape[axis] for axis in pair), pair == self.usual))
        likeliest = self._filled(pair, "slice")
        renamings = [{}, {"slice": "frame", "frame": "slice"}]
        if len(self.long_axes) == 4 and self.array.dtype.kind == "c":
            renamings += [{"slice": "coil"}, {"slice": "frame", "frame": "coil"}]
        elif len(self.long_axes) == 4 and self.array.shape[likeliest.index("slice")] in (3, 4):
            renamings.append({"slice": "colour"})
        return [tuple(renaming.get(name, name) for name in likeliest) for renaming in renamings]

    def _named(self, pair: Pair, others: dict[int, str]) -> NamedArray:
        names = {pair[0]: "y", pair[1]: "x", **others}
        return NamedArray(self.array, tuple(names.get(axis, "") for axis in range(len(self.array.shape))))

    def _filled(self, pair: Pair, second: str = "coil") -> Axes:
        """The likeliest names around `pair`: time outermost."""
        rest = [axis for axis in self.long_axes if axis not in pair]
        if rest and rest[0] > pair[1]:
            rest.reverse()
        others = ("frame", "slice", "coil") if len(rest) > 2 else ("frame", second)
        names = {pair[0]: "y", pair[1]: "x", **dict(zip(rest, others, strict=False))}
        return tuple(names.get(axis, "") for axis in range(len(self.array.shape)))

    def _ask(self, problem: str, choices: list[Axes]) -> AmbiguousFileError:
        return ask_axes(self.array, problem, choices)


def ask_axes(array: StoredArray, problem: str, choices: list[Axes]) -> AmbiguousFileError:
    def meaning(axes: Axes) -> str:
        counted = [(name, n) for name, n in zip(axes, array.shape, strict=True) if name not in ("", "y", "x", "sample")]
        return ", ".join(f"{n} {_PLURALS.get(name, name + 's')}" for name, n in counted if n > 1)

    found = f"{array.path.name}: {array} {problem}"
    return AmbiguousFileError(found, "axes", [(spelled(axes), meaning(axes)) for axes in choices])
