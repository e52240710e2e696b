"""Echo-planar readouts: regridding their ramps, and removing the Nyquist ghost."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from sblmri.operators.fourier import to_image, to_kspace
from sblmri.raw.cartesian import echo_samples, phase_encodes
from sblmri.raw.echo import energies
from sblmri.raw.geometry import image_axes
from sblmri.raw.ghost import fitted_ghost, line_step, measured_ghost, remaining_ghost
from sblmri.raw.protocol import EncodingSpace, ScanProtocol
from sblmri.raw.readout import Readout

MAX_RAMP_SAMPLES = 2048
FEWEST_LINES = 8
LEAST_GAIN = 0.002
"""A fit that gains less has found noise, or the object's own phase, and no ghost."""
LEAST_DEPTH = 0.5
"""One coil shows a ghost only against an empty background, which makes the fit at least this deep."""
FROM_REFERENCE = "phase-correction lines"
NO_PHASE_CORRECTION = (
    "This EPI scan has no phase-correction lines, and too few coils or too little background to be sure of its ghost. "
    "If one shows half a field of view away, give --gradient-delay."
)
NO_REGRIDDING = "The header's gradient ramps do not fit these readouts, which were not regridded and may be blurred."


def ramp_positions(
    up: float, flat: float, down: float, delay: float, duration: float, samples: int, sinusoidal: bool = False
) -> tuple[float, ...] | None:
    """Where samples lie under a trapezoid, about their middle and with a mean step of 1. None if they are even.

    Sampling begins `delay` after the gradient and lasts `duration`. All times are in one unit.
    """
    if not (min(up, down, duration) > 0 and min(flat, delay) >= 0 and 2 <= samples <= MAX_RAMP_SAMPLES):
        return None
    fine = 16
    times = delay + duration * (np.arange(fine * samples) + 0.5) / (fine * samples)
    gradient = np.minimum(times / up, (up + flat + down - times) / down).clip(0, 1)
    if not gradient.max() > gradient.min():
        return None
    area = np.cumsum(np.sin(np.pi / 2 * gradient) if sinusoidal else gradient)
    return tuple((samples * (area[fine // 2 - 1 :: fine] / area[-1] - 0.5)).tolist())


class PhaseCorrection:
    """The latest phase-correction lines of each slice. They serve its readouts until the next ones begin."""

    def __init__(self, protocol: ScanProtocol) -> None:
        self.bytes_held = 0
        self._protocol = protocol
        self._lines: dict[int, list[Readout]] = {}
        self._ghosts: dict[int, np.ndarray | None] = {}

    def add(self, readout: Readout) -> None:
        self._lines.setdefault(readout.head.slice, []).append(readout)
        self.bytes_held += readout.bytes_held

    def marked(self, readout: Readout) -> Readout:
        """The readout with the ghost of its slice, if that was measured."""
        if lines := self._lines.pop(readout.head.slice, None):
            self.bytes_held -= sum(line.bytes_held for line in lines)
            alike = [line for line in lines if line.kept.shape == readout.kept.shape]
            with np.errstate(all="ignore"):
                self._ghosts[readout.head.slice] = _ghost(alike, self._protocol)
        ghost = self._ghosts.get(readout.head.slice)
        return readout if ghost is None else replace(readout, ghost=ghost)


def alternates(readouts: Sequence[Readout]) -> bool:
    return len({readout.head.reversed for readout in readouts}) == 2


def ghost_source(readouts: Sequence[Readout], encoding: EncodingSpace) -> str | None:
    """What a frame's ghost is corrected from, for the user."""
    if not alternates(readouts):
        return None
    if encoding.gradient_delay is not None:
        return "the gradient delay given"
    return FROM_REFERENCE if any(readout.ghost is not None for readout in readouts) else "the image lines"


def corrected(readouts: Sequence[Readout], protocol: ScanProtocol) -> tuple[list[Readout], tuple[str, ...]]:
    """One frame's readouts, evenly sampled and free of the ghost as far as the scan allows, and what it does not."""
    encoding = protocol.encoding(readouts[0].head.encoding)
    warnings: tuple[str, ...] = ()
    if encoding.ramps and any(readout.head.samples != len(encoding.ramps) for readout in readouts):
        warnings += (NO_REGRIDDING,)
    lines = [_regridded(readout, protocol) for readout in readouts] if encoding.ramps else list(readouts)
    if not (source := ghost_source(readouts, encoding)):
        return lines, warnings
    backward = np.array([readout.head.reversed for readout in readouts])
    if source == FROM_REFERENCE:
        sure = all(readout.ghost is not None for readout in readouts)
    else:
        ghost, sure = _fitted(lines, backward, encoding)
        lines = [replace(line, ghost=ghost) for line in lines]
    return _unghosted(lines, backward), warnings + (NO_PHASE_CORRECTION,) * (_is_epi(encoding) and not sure)


def _fitted(lines: list[Readout], backward: np.ndarray, encoding: EncodingSpace) -> tuple[np.ndarray | None, bool]:
    """The ghost (coil, x) that the lines themselves show, if any, and whether that is beyond doubt."""
    strongest = lines[int(energies(lines).argmax())]
    own = [n for n, line in enumerate(lines) if line.head.partition == strongest.head.partition]
    if len({line.kept.shape for line in lines}) > 1 or len(own) < FEWEST_LINES or len(set(backward[own])) < 2:
        return None, False
    profiles, ways = to_image(np.array([lines[n].ascending for n in own]), (-1,)), backward[own]
    rows = phase_encodes([lines[n] for n in own], encoding, False)[0]
    if not (np.isfinite(profiles).all() and profiles.any()):
        return None, False
    centres, delay = np.array(echo_samples([lines[n] for n in own], encoding)), encoding.gradient_delay
    # On ramps, a delay of one sample is a step of the flat top, which is longer than the mean.
    longest = np.diff(encoding.ramps).max() if encoding.ramps else 1
    offset = centres[~ways].mean() - centres[ways].mean() + 2 * longest * (delay or 0)
    if (step := line_step(rows)) > 1 and len(strongest.data) < 2 * step:
        # The ghost doubles the pixels that fold onto each other, and these coils cannot tell so many apart.
        ramp = 2j * np.pi * offset * (np.arange(width := profiles.shape[2]) - width // 2) / width
        return (None, False) if delay is None else (np.broadcast_to(ramp, strongest.kept.shape), True)
    fit = fitted_ghost(profiles, ways, rows, offset, fixed=delay is not None)
    sure = len(strongest.data) > 1 or fit.depth > LEAST_DEPTH or delay is not None
    if delay is None and (fit.gain < LEAST_GAIN or not (sure or _is_epi(encoding))):
        return None, sure
    return np.broadcast_to(fit.ghost, strongest.kept.shape), sure


def _is_epi(encoding: EncodingSpace) -> bool:
    return bool(encoding.ramps) or encoding.trajectory == "epi"


def _ghost(lines: Sequence[Readout], protocol: ScanProtocol) -> np.ndarray | None:
    if not alternates(lines):
        return None
    groups = [[_regridded(r, protocol).ascending for r in lines if r.head.reversed == way] for way in (False, True)]
    if len({line.shape for group in groups for line in group}) > 1:
        return None
    return measured_ghost(*(to_image(np.array(group, complex), (-1,)) for group in groups))


def _unghosted(lines: list[Readout], backward: np.ndarray) -> list[Readout]:
    """Each direction is turned half of the way, which also gives a reversed echo the centre of the forward ones."""
    forward = lines[backward.argmin()]
    rows = [
        n for n, r in enumerate(lines) if r.ghost is not None and r.ghost.shape == r.kept.shape == forward.kept.shape
    ]
    if not rows:
        return lines
    rows.sort(key=lambda n: lines[n].head.line)
    halves = np.where(backward[rows], 0.5, -0.5).astype(np.float32)[:, None, None]
    profiles = to_image(np.array([lines[n].ascending for n in rows]), (-1,))
    profiles *= np.exp(halves * np.array([lines[n].ghost for n in rows], np.complex64))
    if len(rows) > 1 and (np.diff([lines[n].head.line for n in rows]) == 1).all() and np.diff(backward[rows]).all():
        profiles *= np.exp(halves * remaining_ghost(profiles, backward[rows]).astype(np.complex64))
    centre = forward.head.centre_sample and forward.head.centre_sample - forward.head.discard_pre
    mended = dict(zip(rows, to_kspace(profiles, (-1,)), strict=True))
    return [_straightened(line, mended[n], centre) if n in mended else line for n, line in enumerate(lines)]


def _regridded(readout: Readout, protocol: ScanProtocol) -> Readout:
    head, encoding = readout.head, protocol.encoding(readout.head.encoding)
    if not encoding.ramps or head.samples != len(encoding.ramps):
        return readout
    shift = 0.0
    if head.placement and (fov := encoding.encoded.fov_mm):
        shift = float(np.nan_to_num(image_axes(protocol, head)[0] @ head.placement.position / fov[1]))
    positions = encoding.ramps[head.kept]
    # The receiver moves the field of view at the flat top's rate, on the ramps too.
    uneven = (
        np.array(positions) - np.diff(encoding.ramps).max() * (np.arange(head.samples) - head.samples / 2)[head.kept]
    )
    samples = readout.kept * np.exp((-2j if head.reversed else 2j) * np.pi * shift * uneven).astype(np.complex64)
    return _straightened(readout, samples @ _regridding(positions, head.samples, head.reversed), head.samples // 2)


@lru_cache(maxsize=4)
def _regridding(positions: tuple[float, ...], width: int, backward: bool) -> np.ndarray:
    """(sample, width): the least-squares profile within the field of view that the widest step allows, resampled."""
    x = np.arange(width) - width // 2
    inner = x[abs(x) <= 0.95 * width / 2 / max(1, np.diff(positions).max(initial=0))]
    measure, resample = (
        np.exp(-2j * np.pi * np.outer(k, inner) / width) for k in (np.multiply(positions, -1 if backward else 1), x)
    )
    return (resample @ np.linalg.pinv(measure, 0.1)).T.astype(np.complex64)


def _straightened(readout: Readout, data: np.ndarray, centre: int) -> Readout:
    changes = {"samples": data.shape[1], "centre_sample": centre, "discard_pre": 0, "discard_post": 0}
    return replace(readout, head=replace(readout.head, reversed=False, has_trajectory=False, **changes), data=data)
