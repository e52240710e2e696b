"""Spokes and spirals beside BART's `nlinv` and its live form, `rtnlinv`: measured scans, and generated faulty series.

A measured scan has no truth, so an image is scored on the readouts that it was not given, one in six. Smooth coil maps
are fitted to the image on the others, so any method's image and phase can be scored. The score includes the scan's
noise and eddy currents: only differences between methods mean something.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as imageio
import numpy as np
import scipy.io

from benchmarks import bart, imperfect
from benchmarks.cases import Case, frame_errors, measured_radial_frame
from benchmarks.common import argument_parser, decibels, print_table
from benchmarks.solving import images_of, live, refined
from sblmri.operators import nufft

MAP_TERMS = 10
SETTLED = 4


class Readouts(NamedTuple):
    """`kspace` is (frame, coil, readout, sample), and `trajectory` is (frame, readout, sample, 2)."""

    kspace: np.ndarray
    trajectory: np.ndarray
    side: int

    @property
    def given(self) -> np.ndarray:
        return np.arange(self.kspace.shape[2]) % 6 != 3

    def only(self, readouts: np.ndarray | slice) -> "Readouts":
        return Readouts(self.kspace[:, :, readouts], self.trajectory[:, readouts], self.side)

    def case(self) -> Case:
        frames, coils = self.kspace.shape[:2]
        blank = np.zeros((frames, self.side, self.side))
        return Case(self.kspace.reshape(frames, coils, -1), blank, trajectory=self.trajectory.reshape(frames, -1, 2))


def measured_scans(data: Path) -> dict[str, Readouts]:
    heart = scipy.io.loadmat(data / "radial-heart-kspace/radial_cardiac_25_projections.mat")
    phantom = measured_radial_frame(data)
    spiral = scipy.io.loadmat(data / "spiral-20ch-kspace/rawdata_spiral.mat")["dat"]

    def scan(kspace: np.ndarray, points: np.ndarray, side: int) -> Readouts:
        return Readouts(
            kspace[None].astype(np.complex64), np.stack([points.imag, points.real], -1)[None].astype("f4"), side
        )

    return {
        "radial heart": scan(heart["rawdata"].T, 256 * heart["k"].T, 256),
        "radial phantom": scan(
            phantom["kspace"].reshape(16, 69, -1), phantom["trajectory"].reshape(69, -1, 2) @ [1j, 1], 192
        ),
        "spiral phantom": scan(spiral.T, 0.384 * np.load(data / "spiral-20ch-kspace/ktraj.npy").T, 192),
    }


def held_out_db(images: np.ndarray, scan: Readouts, start: int = 0) -> float:
    """The error on the readouts that are not `given`, each sample weighted by its distance from k = 0."""
    cosines = np.cos(np.pi * np.arange(MAP_TERMS)[:, None] * (np.arange(scan.side) + 0.5) / scan.side)
    terms = (cosines[:, None, :, None] * cosines[:, None]).reshape(-1, scan.side, scan.side)
    given, case, errors = np.repeat(scan.given, scan.kspace.shape[3]), scan.case(), []
    for image, samples, path in zip(images[start:], case.kspace[start:], case.trajectory[start:], strict=True):
        weight = np.sqrt(np.hypot(*path.T) + 0.25)[:, None]
        model, data = nufft.forward(terms * image, path).T.astype(complex) * weight, samples.T * weight
        gram = model[given].conj().T @ model[given]
        ridge = 1e-5 * np.trace(gram).real / len(gram) * np.eye(len(gram))
        left = model @ np.linalg.solve(gram + ridge, model[given].conj().T @ data[given]) - data
        errors.append(np.sum(abs(left[~given]) ** 2) / np.sum(abs(data[~given]) ** 2))
    return float(10 * np.log10(np.mean(errors)))


def halves_db(scan: Readouts) -> tuple[float, float]:
    """The error that images from the even and from the odd readouts show in each other, and their mean estimate."""
    results = [live(scan.only(np.s_[first::2]).case())[0] for first in (0, 1)]
    one, other = (abs(result.image) for result in results)
    shown = np.sum((one - other) ** 2) / np.sum(one**2 + other**2)
    return 10 * np.log10(shown), 10 * np.log10(np.mean([result.estimated_nmse for result in results]))


def measured_rows(data: Path, picture: Path | None) -> Iterator[list[str]]:
    panels = []
    for name, scan in measured_scans(data).items():
        given = scan.only(scan.given)
        ours, theirs = live(given.case())[0], bart.nlinv(given.kspace, given.trajectory)
        scores = held_out_db(ours.image[None], scan), held_out_db(theirs, scan)
        yield [name, *(f"{score:.2f}" for score in scores), *map(decibels, halves_db(scan)), str(len(ours.warnings))]
        panels.append([np.pad(abs(each), (0, 256 - scan.side)) for each in (ours.image, theirs[0])])
    if picture:
        rows = [np.hstack([each / np.percentile(each, 99.5) for each in row]) for row in zip(*panels, strict=True)]
        imageio.imwrite(picture, (255 * np.vstack(rows).clip(0, 1)).astype(np.uint8))


def series_row(seed: int) -> list[str]:
    """`rtnlinv` has no scale of its own, so each of its frames gets the best one against the truth."""
    recipe, faults = imperfect.draw(seed)
    case, count, *_ = imperfect.generate(recipe, faults)
    shape = (len(case.kspace), count, -1, 2)
    scan = Readouts(
        case.kspace.reshape(*case.kspace.shape[:2], count, -1), case.trajectory.reshape(shape), case.shape[0]
    )
    given = scan.only(scan.given)
    series = [images_of(solve(given.case())) for solve in (live, refined)] + [
        bart.nlinv(given.kspace, given.trajectory, scan.side)
    ]
    scores = [held_out_db(images, scan, SETTLED) for images in series]
    theirs = abs(series[2])
    series[2] = theirs * (np.sum(theirs * case.reference, (1, 2)) / np.sum(theirs**2, (1, 2)))[:, None, None]
    errors = [10 * np.log10(frame_errors(abs(images), case.reference)[SETTLED:].mean()) for images in series]
    return [f"{seed}: {recipe}", *map(decibels, scores + errors)]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--picture", type=Path, help="a PNG to write, with sblmri above nlinv")
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 108), metavar=("FIRST", "STOP"))
    options = parser.parse_args()
    header = ["Scan", "Held out: sblmri", "nlinv", "Halves show", "Their estimate", "Warnings"]
    print_table(header, measured_rows(options.data, options.picture))
    header = ["Series", "Held out: live", "refined", "rtnlinv", "NMSE: live", "refined", "rtnlinv"]
    print_table(header, map(series_row, range(*options.seeds)))


if __name__ == "__main__":
    main()
