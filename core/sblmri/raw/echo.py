"""What the readouts' echoes show of where they lie in k-space, as a check on what the header says."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.fft

from sblmri.raw.cartesian import echo_samples, phase_encodes
from sblmri.raw.grid import Grid
from sblmri.raw.protocol import EncodingSpace, Limit
from sblmri.raw.readout import Readout, SeriesKey

LEAST_OFFSET = 4
"""Field offsets move an echo by a few steps, and by up to a sixteenth of a large matrix."""
LEAST_CONTRAST = 4
"""How much more energy the peak must have than any step beside the stated centre."""
LONGEST_LOOP = 16
SPOKES = (
    "The header says Cartesian, but every readout passes through the centre of k-space, as spokes and spiral arms do. "
    "If they are, this is no image: they need a trajectory."
)
MIRRORED = (
    "Echo {} (counted from 1) was the mirror image of the first along the readout, as bipolar echoes are when their "
    "readouts are not flagged as reversed. It was turned round."
)
OTHER_GAIN = (
    "Some lines are flagged as a surface-coil scan, which siemens_to_ismrmrd does to image lines that were received at "
    "another gain. They were kept, but only the .dat file has the gain's factors, so the contrast may be wrong."
)


def energies(readouts: Sequence[Readout]) -> np.ndarray:
    return np.array([np.square(abs(readout.kept), dtype=float).sum() for readout in readouts])


def strongest_partition(readouts: Sequence[Readout]) -> list[Readout]:
    partition = readouts[int(energies(readouts).argmax())].head.partition
    return [readout for readout in readouts if readout.head.partition == partition]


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


def header_warnings(readouts: Sequence[Readout], grid: Grid) -> Iterator[str]:
    """What a series' first frame shows against its header."""
    yield from grid.encoding.doubts
    if len({readout.head.surface_coil for readout in readouts}) > 1:
        yield OTHER_GAIN
    if grid.cartesian:
        yield from centre_warnings(readouts, grid)


def centre_warnings(readouts: Sequence[Readout], grid: Grid) -> Iterator[str]:
    """A wrong centre leaves a phase ramp, and cuts or misplaces the outer k-space."""
    encoding, energy = grid.encoding, energies(readouts)
    if are_spokes(strongest_partition(readouts), encoding):
        yield SPOKES
        return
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


def are_spokes(readouts: Sequence[Readout], encoding: EncodingSpace) -> bool:
    """Whether a partition's outer lines have as strong an echo as any, which only the centre of k-space gives."""
    readouts = [each for each in readouts if each.kept.shape == readouts[0].kept.shape]
    lines, samples = np.array([readout.head.line for readout in readouts]), readouts[0].kept.shape[1]
    is_keyhole = (
        np.ptp(lines) < encoding.encoded.matrix[0] / 2 and lines.min() < encoding.line_range.centre < lines.max()
    )
    if len(readouts) < 5 or samples < 16 or is_keyhole:
        return False
    energy = np.array([np.square(abs(readout.kept), dtype=float).sum(axis=0) for readout in readouts])
    profile, peaks = energy.sum(axis=0), np.sqrt(energy.max(axis=1))
    near = abs(np.arange(samples) - profile.argmax()) <= samples // 16
    outer = abs(lines - (lines.min() + lines.max()) / 2) >= np.ptp(lines) / 4
    # A spiral may linger near the centre, so along a long readout less need gather there.
    gathers = profile[near].sum() > (0.3 if samples >= 128 else 0.5) * profile.sum()
    return bool(gathers and np.median(peaks[outer]) > 0.4 * np.quantile(peaks, 0.98))


def is_mirrored(first: Sequence[Readout], later: Sequence[Readout]) -> bool:
    """Whether a later echo's coil images match the first's far better when its readouts are turned round.

    Magnitudes are compared, since the phase changes from echo to echo.
    """
    ones, others = ({readout.head.line: readout.ascending for readout in each} for each in (first, later))
    lines = sorted(ones.keys() & others.keys())
    if len(lines) < 4 or len({each[line].shape for each in (ones, others) for line in lines}) > 1:
        return False

    def picture(kspace: np.ndarray) -> np.ndarray:
        image = abs(scipy.fft.ifft2(kspace, axes=(0, 2)))
        image -= image.mean()
        return image / np.linalg.norm(image)

    reference, kspace = picture(np.array([ones[line] for line in lines])), np.array([others[line] for line in lines])
    direct, turned = (1 - np.vdot(reference, picture(each)) for each in (kspace, kspace[..., ::-1]))
    return bool(direct > 2 * turned + 0.005)


class EchoPolarity:
    """Turns a stream's mirrored echoes round, where a slice's first echo is complete before its others."""

    def __init__(self) -> None:
        self._first_echo: list[Readout] = []
        self._mirrored: dict[SeriesKey, bool] = {}

    def corrected(self, readouts: list[Readout]) -> tuple[list[Readout], tuple[str, ...]]:
        series = readouts[0].head.key.series
        if is_new := series not in self._mirrored:
            if not series.contrast:
                self._first_echo = strongest_partition(readouts)
            leader = self._first_echo[0].head if self._first_echo and series.contrast else None
            self._mirrored[series] = (
                leader is not None
                and leader.key.series == series._replace(contrast=0)
                and is_mirrored(self._first_echo, [r for r in readouts if r.head.partition == leader.partition])
            )
        else:
            self._first_echo = []
        if not self._mirrored[series]:
            return readouts, ()
        turned = [replace(each, head=replace(each.head, reversed=not each.head.reversed)) for each in readouts]
        return turned, (MIRRORED.format(series.contrast + 1),) * is_new


def loop_length(readouts: Sequence[Readout]) -> int:
    """After how many readouts a pattern of likeness and strength repeats, or 0. Ascending lines have none.

    Each feature's scatter between the places in a loop is set against that within them (an F-test).
    """
    if len(readouts) < 24 or len({readout.kept.shape for readout in readouts}) > 1:
        return 0
    data = np.array([readout.kept.ravel() for readout in readouts[len(readouts) // 4 : -(len(readouts) // 4)]], complex)
    with np.errstate(all="ignore"):
        norms = np.linalg.norm(data, axis=1)
        data /= norms[:, None]
        likeness = [abs((data[lag:] * data[:-lag].conj()).sum(axis=1)) for lag in (1, 2)]
        features = [np.nan_to_num(each, posinf=0, neginf=0) for each in (*likeness, np.diff(np.log(norms)))]
    scores = {0: 20.0}
    for length in range(2, min(LONGEST_LOOP, len(data) // 5) + 1):
        for values in features:
            loops = values[: len(values) // length * length].reshape(-1, length)
            between, within = len(loops) * loops.mean(axis=0).var(ddof=1), loops.var(axis=0, ddof=1).mean()
            scores[length] = max(scores.get(length, 0), between / (within + 0.05**2))
    return max(scores, key=scores.__getitem__)
