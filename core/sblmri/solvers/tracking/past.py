"""What the tracking solver carries from one frame to the next, and its place among a state's arrays."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from sblmri.calibration.named import Arrays
from sblmri.solvers.tracking.pooling import Pool
from sblmri.solvers.tracking.recall import Memory
from sblmri.solvers.tracking.sensitivity import Sensitivity

NONE = np.empty(0, np.float32)
"""Stands for an array that a frame has no use for."""


class Past(NamedTuple):
    """One solved frame. Its values are in the input's units divided by `unit`.

    `image` is complex (set, y, x). For each cell, `changes` is Q, the energy of recent changes, and `variance` is Φ.
    `flow` (set, axis, y, x) is how tissue moved to get here, and empty if it did not. `covered` is how recently each
    place in k-space was measured, from 1 for now to 0 for never. `blind` (set, y, x) is the error variance that
    measuring the same places again will not lower. `innovation` is the energy that the prediction left unexplained,
    and `learned_noise` the σ² that the residual showed. `lead` is how much likelier a frame was as a change than
    alone, when last compared. `age` counts the frames spent in reserve. `shared` is the view-shared image.
    `noise_bound` is what the calibration made of the noise, in the input's units. `unsteadiness` is how much the gain
    has lately changed from one plain interleave to the next, in squares, times the acceleration for each coil.
    `is_pooled` says that the frame ended the first round of k-space.
    """

    image: np.ndarray
    changes: np.ndarray
    variance: np.ndarray
    flow: np.ndarray
    covered: np.ndarray
    blind: np.ndarray
    unit: float
    innovation: float = np.inf
    learned_noise: float = np.inf
    lead: float = 0.0
    age: int = 0
    shared: np.ndarray = NONE
    noise_bound: float = np.inf
    unsteadiness: float = 0.0
    is_pooled: bool = False

    @property
    def is_tracked(self) -> bool:
        """Whether the frame followed another, and was not solved alone."""
        return self.innovation < np.inf


class Carried(NamedTuple):
    """`reserve` is the frame before an alarming one. `pool` is there until k-space has been covered once."""

    sensitivity: Sensitivity | None = None
    last: Past | None = None
    reserve: Past | None = None
    pool: Pool | None = None
    memory: Memory = Memory()

    @classmethod
    def load(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        fields: defaultdict[str, dict[str, Any]] = defaultdict(dict)
        for name, array in arrays.items():
            group, _, field = name.partition("_")
            # The compiled loops would be compiled again for an array that is read-only, or in another order.
            fields[group][field] = (array if array.flags.carray else array.copy()) if array.ndim else array.item()
        kinds = {"sensitivity": Sensitivity, "last": Past, "reserve": Past, "pool": Pool}
        groups = [kind(**fields[name]) if name in fields else None for name, kind in kinds.items()]
        images = sorted((int(number), image) for number, image in fields["memory"].items())
        memory = Memory(tuple(image for _, image in images), arrays["sketches"], images[0][0]) if images else Memory()
        return cls._make([*groups, memory])

    def arrays(self) -> Arrays:
        """An image keeps its name for as long as it is remembered, so that it is stored or sent only once."""
        *groups, (_, memory) = self._asdict().items()
        arrays = {f"{name}_{k}": np.asarray(v) for name, group in groups if group for k, v in group._asdict().items()}
        images = {f"memory_{number}": image for number, image in enumerate(memory.images, memory.first)}
        return arrays | images | {"sketches": memory.sketches}
