"""What the tracking solver carries from one frame to the next, and its form as plain arrays."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from sblmri.calibration import Coils
from sblmri.calibration.acs import lacks_centre
from sblmri.calibration.preprocessing import compress
from sblmri.data.measurements import CartesianMeasurements
from sblmri.operators.encoding import Encoding
from sblmri.solvers.tracking.encoding import is_lattice

NONE = np.empty(0, np.float32)
"""Stands for an array that a frame has no use for."""

MIN_SENSITIVITY = 1e-4
"""Where the coils see less than this share of what they see at best, the image is zero."""

MAX_CYCLE_FRAMES = 16
MAX_HISTORY_BYTES = 2**25
SKETCH_PIXELS = 4096
"""Images are compared on evenly spaced whole columns, of about this many pixels in all."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FilterState:
    """What one solved frame leaves to the next. Its values are in the input's units divided by `unit`."""

    image: np.ndarray
    """Complex (set, y, x)."""
    changes: np.ndarray
    """Q: each cell's energy of recent changes."""
    variance: np.ndarray
    """Φ: each cell's posterior variance."""
    covered: np.ndarray
    """How recently each place in k-space was measured, from 1 for now to 0 for never."""
    blind: np.ndarray
    """(set, y, x): the error variance that measuring the same places again will not lower."""
    unit: float
    flow: np.ndarray = field(default_factory=lambda: NONE)
    """(set, axis, y, x): how tissue moved to get here."""
    trend: np.ndarray = field(default_factory=lambda: NONE)
    """The recent change for each frame that motion did not explain, as a complex image."""
    held_back: np.ndarray = field(default_factory=lambda: NONE)
    """The running mean of the residual's patches."""
    shared: np.ndarray = field(default_factory=lambda: NONE)
    """The view-shared image."""
    innovation: float = np.inf
    """The energy that the prediction left unexplained."""
    learned_noise: float = np.inf
    """The σ² that the residual showed."""
    noise_bound: float = np.inf
    """What the calibration made of the noise, in the input's units."""
    lead: float = 0.0
    """How much likelier a frame was as a change than alone, when last compared."""
    age: int = 0
    """The frames spent in reserve."""
    unsteadiness: float = 0.0
    """The recent squared change of the gain between interleaves, times the acceleration for each coil."""

    @property
    def is_tracked(self) -> bool:
        """Whether the frame followed another, and was not solved alone."""
        return self.innovation < np.inf

    @cached_property
    def prepared(self) -> dict[Hashable, Any]:
        """Work done ahead for the next frame, by what it was done for. It is only a shortcut, and is never saved."""
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class FrameHistory:
    """Complex `images` (set, y, x), oldest first; their `sketches` (image, value); and the number of the `first`."""

    images: tuple[np.ndarray, ...] = ()
    sketches: np.ndarray = field(default_factory=lambda: np.empty((0, 0), np.float32))
    first: int = 0

    def with_image(self, image: np.ndarray, most: int) -> Self:
        dropped = max(len(self.images) + 1 - min(most, MAX_HISTORY_BYTES // image.nbytes), 0)
        new = sketch(image)[None]
        sketches = np.concatenate([self.sketches.reshape(-1, new.size), new])[dropped:]
        return type(self)(images=(*self.images, image)[dropped:], sketches=sketches, first=self.first + dropped)

    def without(self, image: np.ndarray) -> Self:
        kept = [index for index, each in enumerate(self.images) if each is not image]
        return type(self)(images=tuple(self.images[i] for i in kept), sketches=self.sketches[kept], first=self.first)

    @cached_property
    def departures(self) -> tuple[np.ndarray, np.ndarray]:
        """The sketches less the latest one, and their Gram matrix. Neither waits for the next frame's data."""
        departures = self.sketches - self.sketches[-1:]
        return departures, (departures @ departures.T).astype(np.float64)


def sketch(images: np.ndarray) -> np.ndarray:
    height, width = images.shape[1:]
    pace = min(max(1, height * width // SKETCH_PIXELS), width)
    return np.ascontiguousarray(images[..., pace // 2 :: pace]).ravel().view(np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class Sensitivity:
    """Coil maps of any scale, split into maps of unit root-sum-of-squares and a shading that is undone at the end.

    `maps` (set, virtual coil, y, x) go with k-space that has been through `compression`.

    `inverse_rss` (set, y, x) over `peak` leads from the solver's images to the user's, and `seen` is where it is not
    zero. The second set keeps its own norm, which fades where nothing folds in.
    """

    maps: np.ndarray
    compression: np.ndarray
    inverse_rss: np.ndarray
    seen: np.ndarray
    peak: float

    @cached_property
    def layouts(self) -> dict[str, np.ndarray]:
        """Where a backend keeps the maps in a layout of its own."""
        return {}

    @classmethod
    def of(cls, coils: Coils) -> Self:
        parts = coils.maps.view(np.float32)
        peak = max(parts.max(), -parts.min())
        maps = np.stack([each for each in (coils.maps, coils.second_maps) if each is not None])
        maps.view(np.float32)[...] /= peak
        rss = np.sqrt(
            np.einsum("scyx,scyx->syx", maps.real, maps.real) + np.einsum("scyx,scyx->syx", maps.imag, maps.imag)
        )
        inverse_rss = np.divide(1, rss[0], out=np.zeros_like(rss[0]), where=rss[0] > MIN_SENSITIVITY)
        maps *= inverse_rss
        inverse_rss = rss * inverse_rss**2
        return cls(
            maps=maps, compression=coils.compression, inverse_rss=inverse_rss, seen=inverse_rss > 0, peak=float(peak)
        )

    def from_earlier(self, earlier: Self, images: np.ndarray) -> np.ndarray:
        """The images (set, y, x) of the same magnitude that best give through these maps what `images` gave before."""
        coil_images = np.einsum("scyx,syx->cyx", earlier.maps, images)
        coil_images = compress(self.compression @ earlier.compression.conj().T, coil_images)
        projected = np.einsum("scyx,cyx->syx", self.maps, coil_images.conj()).conj()
        return projected * (np.linalg.norm(images, axis=0) / (np.linalg.norm(projected, axis=0) + np.float32(1e-20)))


@dataclass(frozen=True, eq=False, kw_only=True)
class FirstCycle:
    """A scan's first frames, pooled until its sampling has been once through k-space.

    One frame of an interleaved pattern has no unique solution. A sparse solver would commit to a wrong one, and later
    frames would inherit it.

    `kspace` (coil, y, x) holds each sample's latest value, and `turns` (y, x) the number of its frame, from 1.
    """

    kspace: np.ndarray
    turns: np.ndarray

    @classmethod
    def empty(cls, coils: int, shape: tuple[int, int]) -> Self:
        return cls(kspace=np.zeros((coils, *shape), np.complex64), turns=np.zeros(shape, np.uint8))

    @property
    def frames(self) -> int:
        return int(self.turns.max())

    def wants(self, encoding: Encoding) -> bool:
        """Whether a frame goes on with the first cycle: by filling in the centre, or as the next interleave."""
        held, new = self.turns > 0, np.broadcast_to(encoding.coverage > 0, self.turns.shape)
        if not (new & ~held).any() or self.frames >= MAX_CYCLE_FRAMES:
            return False
        shared = np.flatnonzero((new & held).any(axis=1))
        return lacks_centre(held) or (encoding.has_whole_lines and _is_unbroken(shared) and is_lattice(encoding.lines))

    def with_frame(self, encoding: Encoding) -> Self:
        new, kspace = np.broadcast_to(encoding.coverage > 0, self.turns.shape), self.kspace.copy()
        kspace[:, encoding.lines] = np.where(new[encoding.lines], encoding.frame.kspace, kspace[:, encoding.lines])
        return type(self)(kspace=kspace, turns=np.where(new, np.uint8(self.frames + 1), self.turns))

    def is_open(self, latest: Encoding) -> bool:
        """Whether k-space is known to be waiting for more frames. One frame with a full centre may be all there is."""
        held = self.turns > 0
        if self.frames >= MAX_CYCLE_FRAMES:
            return False
        has_gaps = not _is_unbroken(np.flatnonzero(held.any(axis=1)))
        return lacks_centre(held) or (self.frames > 1 and has_gaps and is_lattice(latest.lines))

    def measurements(self, turn: int | None = None) -> CartesianMeasurements:
        """All of the pool, or what it holds of one frame."""
        mask = self.turns > 0 if turn is None else self.turns == turn
        lines = np.flatnonzero(mask.any(axis=1))
        return CartesianMeasurements(self.kspace[:, lines] * mask[lines], lines, None if mask[lines].all() else mask)

    def replay(self) -> Iterator[CartesianMeasurements]:
        """The frames from the last but one back to the first, and on again to the last but one."""
        turns = np.unique(self.turns[self.turns > 0])[:-1]
        return map(self.measurements, (*turns[:0:-1], *turns))


def _is_unbroken(lines: np.ndarray) -> bool:
    return bool((np.diff(lines) == 1).all())


@dataclass(frozen=True, eq=False, kw_only=True)
class TrackerState:
    """`reserve` is the frame before an alarming one. `pool` is there until k-space has been covered once."""

    sensitivity: Sensitivity | None = None
    last: FilterState | None = None
    reserve: FilterState | None = None
    pool: FirstCycle | None = None
    history: FrameHistory = field(default_factory=FrameHistory)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """An array that only an earlier release used is passed over."""
        found: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        for name, array in arrays.items():
            group, _, member = name.partition("_")
            # The compiled loops would be compiled again for an array that is read-only, or in another order.
            found[group][member] = (array if array.flags.carray else array.copy()) if array.ndim else array.item()
        parts: dict[str, Any] = {
            group: kind(**{each.name: found[group][each.name] for each in fields(kind) if each.name in found[group]})
            for group, kind in _GROUPS.items()
            if group in found
        }
        if images := dict(sorted((int(number), image) for number, image in found["memory"].items())):
            parts["history"] = FrameHistory(images=(*images.values(),), sketches=arrays["sketches"], first=min(images))
        return cls(**parts)

    def arrays(self) -> dict[str, np.ndarray]:
        """An image keeps its name for as long as it is in the history, so that it is stored or sent only once."""
        arrays = {
            f"{group}_{each.name}": np.asarray(getattr(part, each.name))
            for group in _GROUPS
            if (part := getattr(self, group))
            for each in fields(part)
        }
        images = {f"memory_{number}": image for number, image in enumerate(self.history.images, self.history.first)}
        return arrays | images | {"sketches": self.history.sketches}


_GROUPS: dict[str, Any] = {"sensitivity": Sensitivity, "last": FilterState, "reserve": FilterState, "pool": FirstCycle}
