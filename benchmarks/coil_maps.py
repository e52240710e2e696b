"""Estimated coil maps beside `bart ecalib`'s, from the first frame of a case.

The error is the share of the fully sampled coil images that the maps cannot express. The simulated images are free of
noise. The brain's are not, and its noise sets the floor. The last column is `bart pics` with each set of maps.
"""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import bart
from benchmarks.cases import CASES, Case, cartesian_case, heart_series, magnitude_score_db
from benchmarks.common import argument_parser, decibels, hardware_line, milliseconds, print_table
from sblmri import Settings, parse_frame
from sblmri.calibration import maps_from_calibration
from sblmri.operators.fourier import to_image


def scans(data: Path) -> Iterator[tuple[str, Case, np.ndarray]]:
    heart = heart_series(data)
    for name, series in (("heart-8", heart), ("heart-8, cropped to meet all edges", heart[:, 64:192, 64:192])):
        case = cartesian_case(series, 8, 0.15).first(1)
        yield name, case, case.reference * case.maps
    full = bart.read_cfl(data / "brain-8ch-kspace" / "full").squeeze().transpose(2, 0, 1)
    yield "brain-8", CASES["brain-8"](data), to_image(full)


def rows(name: str, case: Case, images: np.ndarray) -> Iterator[list[str]]:
    scan = parse_frame(Settings(case.shape, "cartesian"), case.fields(0)).measurements
    methods = {
        "sblmri": lambda: maps_from_calibration(case.shape, scan),
        "`ecalib`": lambda: bart.ecalib(case.kspace[0]),
        "`ecalib -c0`": lambda: bart.ecalib(case.kspace[0], "-c0"),
    }
    peak = abs(case.reference).max()
    for method, estimate in methods.items():
        started = time.perf_counter()
        maps = estimate()
        seconds = time.perf_counter() - started
        error = np.linalg.norm(images - maps * np.sum(maps.conj() * images, axis=0)) / np.linalg.norm(images)
        image = peak * bart.pics(case.kspace / peak, maps, "-R W:3:0:0.001 -i 100")
        scores = decibels(20 * np.log10(error)), decibels(magnitude_score_db(image, case.reference))
        yield [name, method, milliseconds(seconds), *scores]


def main() -> None:
    data = argument_parser(__doc__).parse_args().data
    print(hardware_line(), f"BART {bart.version()}.")
    table = (row for scan in scans(data) for row in rows(*scan))
    print_table(["Case", "Maps", "Time", "Map error", "NMSE of `pics`, on magnitudes"], table)


if __name__ == "__main__":
    main()
