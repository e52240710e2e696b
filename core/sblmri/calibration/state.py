"""All that the calibration carries from one frame to the next, and its form as a `State`'s plain arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sblmri.calibration.acs import Pool, RunningMean
from sblmri.calibration.espirit import CalibrationMatrix, NullSpace
from sblmri.calibration.field_of_view import WideView
from sblmri.calibration.parameters import CalibrationParameters
from sblmri.calibration.preprocessing import mixed
from sblmri.calibration.soft_sense import TwoSets
from sblmri.data.measurements import KspaceMeasurements
from sblmri.data.packing import Arrays, from_arrays, to_arrays
from sblmri.operators.encoding import Encoding, Wrapper, encoding_of
from sblmri.operators.nufft import Shape

PREFIX = "coils_"


class Setup(NamedTuple):
    """What is the same for all of a sequence's frames. `wrapper` makes a researcher's own encoding."""

    shape: Shape
    parameters: CalibrationParameters
    wrapper: Wrapper | None = None

    def encoding(self, frame: KspaceMeasurements, mixing: np.ndarray | None = None) -> Encoding:
        """Of the frame, or of the virtual coils that `mixing` makes of it."""
        return encoding_of(frame if mixing is None else mixed(mixing, frame), self.shape, self.wrapper)

    def as_usual(self, frame: KspaceMeasurements) -> KspaceMeasurements:
        """The frame as the plain FFT would have measured it, which ESPIRiT assumes. Only a grid lets one tell."""
        if self.wrapper is None or (own := self.encoding(frame)).lines is None:
            return frame
        kspace = encoding_of(frame, self.shape).forward(own.adjoint(frame.kspace))
        return replace(frame, kspace=np.ascontiguousarray(kspace, np.complex64))


@dataclass(frozen=True, eq=False, kw_only=True)
class Maps:
    """The `first` and `second` sets, (virtual coil, y, x), of the coils that `compression` makes of whitened ones.

    Estimated maps keep the `null_space` that new data are held to, the count of `patches` that gave it, and their
    second set on the coarse grid. `noise_share` is how much of the bound on a frame's noise they show to be noise.
    A second set is only a margin until a fold has been seen. Refined maps have been fitted to a solved frame.
    """

    first: np.ndarray
    compression: np.ndarray
    second: np.ndarray | None = None
    coarse_second: np.ndarray | None = None
    null_space: NullSpace | None = None
    patches: int = 0
    noise_share: float | None = None
    is_margin_only: bool = False
    is_refined: bool = False

    @property
    def sets(self) -> list[np.ndarray]:
        return [self.first] if self.second is None else [self.first, self.second]


@dataclass(frozen=True, eq=False, kw_only=True)
class Blocks:
    """(block, coil, y, x) calibration data, and the share of them that ghosts of motion may hold.

    The maps of a candidate take over only if they fit the frame at hand better than the present ones. A mean that is
    mature has few enough ghosts to overrule an earlier second set.
    """

    samples: np.ndarray
    ghosts: float
    is_mature: bool = False
    is_candidate: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Recalibration:
    """An estimate of maps that is under way. It goes on at `stage`, by `pace` stages a frame, and applies in `wait`.

    The fields after those are what its stages have found so far; see `estimation`.
    """

    blocks: Blocks
    frame: KspaceMeasurements
    stage: int = 0
    pace: int = 1
    wait: int = 0
    misfit_to_beat: float = np.inf
    matrix: CalibrationMatrix | None = None
    threshold: float = 0.0
    null_space: NullSpace | None = None
    guess: np.ndarray | None = None
    one: np.ndarray | None = None
    two: TwoSets | None = None
    maps: Maps | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """The calibration data of the present scene. It is settled once they have covered the centre of k-space.

    Frames with a full centre go into the stacked `blocks` and into `full_mean`, and the others into the `pool`, which
    first covered the centre after a sampling `cycle` of this many frames. The maps came from `used_mean`, after
    `used_cycles`. `peak` is the blocks' largest sample, and `covariance` is the coils' when gridding stopped.
    """

    is_settled: bool = False
    blocks: np.ndarray | None = None
    full_mean: RunningMean | None = None
    pool: Pool = Pool()  # noqa: RUF009
    cycle: int = 0
    used_cycles: int = 0
    used_mean: np.ndarray | None = None
    has_moved: bool = False
    peak: float = 0.0
    covariance: np.ndarray | None = None

    @property
    def cycles(self) -> float:
        return self.pool.mean.frames / self.cycle if self.cycle and self.pool.mean else 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Corrections:
    """What solved frames off the grid have shown of the scanner, in this many `fits`. The next is due in `wait` frames.

    `eddy` and `gains` are as in `trajectory`; the gains are those to expect of the next frame. `misfit` is the residual
    of each ring of k-space over the noise, and `unexplained` its share of the frame beyond noise. `field_map` is
    estimated. `estimated_nmse` is that of the last frame that was fitted, and `failures` counts those
    running that nothing explained.
    """

    eddy: np.ndarray | None = None
    gains: np.ndarray | None = None
    misfit: np.ndarray | None = None
    field_map: np.ndarray | None = None
    unexplained: float = 0.0
    failures: int = 0
    estimated_nmse: float = 1.0
    fits: int = 0
    wait: int = 0
    pause: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class CalibrationState:
    """`CalibrationState()` is the start.

    Estimated maps take the phase of `phase_reference`, which a new scene replaces. `reference_scan` is the block of the
    last frame that brought one. `misfit` is what given maps left unexplained, `unchecked` frames ago, and
    `usual_misfit` what estimated ones did at first. They are doubted after one frame with far more. `sample_times` and
    `field_map` are the last that were given. With a `view`, all else is of that wider image.
    Its maps take their phase from those of the `narrow` one, which goes on beside it until it has settled.
    """

    whitening: np.ndarray | None = None
    maps: Maps | None = None
    is_given: bool = False
    phase_reference: np.ndarray | None = None
    is_new_scene: bool = False
    reference_scan: np.ndarray | None = None
    evidence: Evidence = Evidence()
    running: Recalibration | None = None
    waiting: Recalibration | None = None
    misfit: float = 0.0
    unchecked: int = 0
    usual_misfit: float = 0.0
    is_doubted: bool = False
    sample_times: np.ndarray | None = None
    field_map: np.ndarray | None = None
    view: WideView | None = None
    narrow: "CalibrationState | None" = None
    corrections: Corrections = Corrections()

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        return from_arrays(cls, _renamed(arrays) if PREFIX + "compression" in arrays else arrays, PREFIX)

    def arrays(self, before: Mapping[str, np.ndarray] | None = None) -> Arrays:
        """Their names begin with `coils_`. Numbers that have not changed keep their arrays of `before`."""
        return to_arrays(self, PREFIX, before)

    @property
    def is_folded(self) -> bool:
        return self.maps is not None and self.maps.coarse_second is not None

    @property
    def mixing(self) -> np.ndarray:
        """From the coils as they are measured to the virtual ones."""
        assert self.maps
        return self.maps.compression if self.whitening is None else self.maps.compression @ self.whitening

    @property
    def has_faults(self) -> bool:
        """Whether solved frames have shown anything amiss with the readouts or the field."""
        known = self.corrections
        return known.eddy is not None or known.field_map is not None or known.failures > 0

    def widened(self, setup: Setup, frame: KspaceMeasurements) -> Self | None:
        """The start of a wider view, if this frame needs one. Its maps will have the phase of these."""
        if self.is_given or not (view := WideView.needed(setup.shape, frame, setup.parameters)):
            return None
        return replace(self.without_maps(), view=view, field_map=view.padded(self.field_map)).following(self, setup)

    def following(self, narrow: "CalibrationState", setup: Setup) -> Self:
        """A wider view's state, after the narrow one has taken in a frame."""
        assert self.view
        if narrow.phase_reference is None or not narrow.evidence.is_settled:
            return replace(self, narrow=narrow)
        reference = self.view.coarse(narrow.phase_reference, setup.shape, setup.parameters)
        # Maps that have settled already, in a phase of their own, are estimated again.
        evidence = Evidence() if self.evidence.is_settled else self.evidence
        return replace(self, narrow=None, phase_reference=reference, evidence=evidence)

    def without_maps(self) -> Self:
        """Only what holds wherever the slice lies."""
        return type(self)(whitening=self.whitening, sample_times=self.sample_times)

    def restarted(self) -> Self:
        """Without the calibration data. The maps hold until the next frame replaces them."""
        return replace(self, evidence=Evidence(), running=None, waiting=None, is_new_scene=True)


_RELEASED_NAMES = {
    "maps": "maps.first",
    "second_maps": "maps.second",
    "second": "maps.coarse_second",
    **{name: f"maps.{name}" for name in ("compression", "patches", "noise_share")},
    **{name: f"is_{name}" for name in ("given", "new_scene", "doubted")},
    **{name: f"evidence.{name}" for name in ("blocks", "cycle", "used_cycles", "used_mean", "has_moved", "peak")},
    **{f"null_space_{name}": f"maps.null_space.{name}" for name in ("basis", "projector", "noise")},
    **{f"pool_{name}": f"evidence.pool.mean.{name}" for name in ("frames", "means", "weights")},
    **{f"pool_{name}": f"evidence.pool.{name}" for name in ("samples", "points", "ample")},
    **{f"rival_{name}": f"evidence.full_mean.{name}" for name in ("frames", "means", "weights")},
    **{
        f"{job}_{old}": f"{field}.{new}"
        for job, field in (("job", "running"), ("next", "waiting"))
        for old, new in {
            **{name: name for name in ("wait", "pace")},
            **{name: f"blocks.{name}" for name in ("samples", "ghosts", "is_mature")},
            **{f"frame_{name}": f"frame.{name}" for name in ("kspace", "lines", "mask", "trajectory")},
            "is_rival": "blocks.is_candidate",
        }.items()
    },
    "settled": "evidence.is_settled",
    "covariance": "evidence.covariance",
    "calibration": "reference_scan",
}


def _renamed(arrays: Mapping[str, np.ndarray]) -> Arrays:
    """The arrays that release a9470f7 or d6209a5 saved, under today's names."""
    old = {name.removeprefix(PREFIX): array for name, array in arrays.items() if name.startswith(PREFIX)}
    if "coarse" in old:  # Release d6209a5. Its maps hold until the calibration has begun again.
        old = {"maps": old["maps"], "compression": old["compression"], "phase_reference": old["coarse"]}
    return {PREFIX + _RELEASED_NAMES.get(name, name): array for name, array in old.items()}
