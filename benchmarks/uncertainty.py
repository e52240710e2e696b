"""`estimated_nmse` and `std` against the truth, on every frame of each case.

A pixel's error is taken as circular Gaussian, so its 90% interval is a disc of radius √(ln 10) times `std`.
The references of hp13c-1 and brain-8 are noisy scans, whose own noise counts as error here.
"""

import numpy as np

from benchmarks.cases import CASES, Case
from benchmarks.common import argument_parser, difference, print_table
from benchmarks.streaming import in_process
from sblmri.data import scoring

RADIUS = np.sqrt(np.log(10))


def row(name: str, case: Case) -> list[str]:
    gaps, covered = [], []
    for result, truth in zip(in_process(case), case.reference, strict=True):
        gaps.append(10 * np.log10(result.estimated_nmse / (scoring.score(result, truth) or np.nan)))
        covered.append(np.mean(abs(scoring.difference(result.image, truth, result.phase_known)) <= RADIUS * result.std))
    within = f"{np.sum(np.abs(gaps) <= 3)} of {len(gaps)}"
    return [name, difference(np.mean(gaps)), difference(max(gaps, key=abs)), within, f"{np.mean(covered):.0%}"]


def main() -> None:
    data = argument_parser(__doc__).parse_args().data
    header = ["Case", "Estimate less truth, mean", "Worst", "Frames within 3 dB", "Pixels in their 90% interval"]
    print_table(header, (row(name, make(data)) for name, make in CASES.items()))


if __name__ == "__main__":
    main()
