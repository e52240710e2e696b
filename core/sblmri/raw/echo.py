"""Where the echo peaks, as a check on where the header puts the centre of k-space."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sblmri.raw.cartesian import echo_samples, phase_encodes
from sblmri.raw.grid import Grid
from sblmri.raw.protocol import EncodingSpace, Limit
from sblmri.raw.readout import Readout

LEAST_OFFSET = 4
"""Field offsets move an echo by a few steps, and by up to a sixteenth of a large matrix."""
LEAST_CONTRAST = 4
"""How much more energy the peak must have than any step beside the stated centre."""


def energies(readouts: Sequence[Readout]) -> np.ndarray:
    return np.array([np.square(abs(readout.kept), dtype=float).sum() for readout in readouts])


def recentred(encoding: EncodingSpace, readouts: Sequence[Readout], cartesian: bool) -> EncodingSpace:
    """With the centres that Siemens readouts carry, unless the echo sides with the header.

    siemens_to_ismrmrd's stylesheets work the header's out by formulas that miss under partial Fourier.
    """
    (line, partition), *others = {readout.head.centres for readout in readouts}
    if others or not (line or partition):
        return encoding
    echo = readouts[int(energies(readouts).argmax())].head

    def chosen(limit: Limit, stated: int, peak: int) -> Limit | None:
        fits = limit.minimum < stated <= limit.maximum and abs(peak - stated) < abs(peak - limit.centre) + LEAST_OFFSET
        return limit._replace(centre=stated) if fits else None

    return replace(
        encoding,
        lines=(cartesian and chosen(encoding.line_range, line, echo.line)) or encoding.lines,
        partitions=chosen(encoding.partition_range, partition, echo.partition) or encoding.partitions,
    )


def centre_warnings(readouts: Sequence[Readout], grid: Grid) -> Iterator[str]:
    """A wrong centre leaves a phase ramp, and cuts or misplaces the outer k-space."""
    encoding, energy = grid.encoding, energies(readouts)
    ky, kz = phase_encodes(readouts, encoding, grid.z is not None)
    strongest = readouts[int(energy.argmax())]
    profile, (sample,) = np.square(abs(strongest.ascending), dtype=float).sum(0), echo_samples([strongest], encoding)
    for step, offsets, weights, centre in (
        ("line", ky, energy, encoding.line_range.centre),
        ("partition", kz, energy, encoding.partition_range.centre),
        ("sample", np.arange(len(profile)) - sample, profile, sample),
    ):
        peak, beside = offsets[weights.argmax()], abs(offsets) <= abs(offsets).min() + 1
        far = abs(peak) >= max(LEAST_OFFSET, np.ptp(offsets) / 16)
        if far and weights.max() > LEAST_CONTRAST * weights[beside].max() and _is_echo(offsets - peak, weights, beside):
            yield (
                f"The header puts the centre of k-space at {step} {centre}, but the echo peaks at {step} "
                f"{centre + peak}. The image may be blurred, and its phase has a ramp."
            )


def _is_echo(offsets: np.ndarray, weights: np.ndarray, beside_centre: np.ndarray) -> bool:
    """Unlike a spike, an echo has neighbours that outweigh the stated centre too."""
    neighbours = (offsets != 0) & (abs(offsets) <= abs(offsets[offsets != 0]).min())
    return bool(weights[neighbours].max() > weights[beside_centre].max())
