"""`estimated_nmse` and `std` against the truth, live and refined, on every frame that is not provisional.

A pixel's error is taken as circular Gaussian, so its 90% interval is a disc of radius √(ln 10) times `std`. Where only
magnitudes can be compared it is taken as real, and the interval reaches 1.64 times `std` to each side.
The references of hp13c-1 and brain-8 are noisy scans, whose own noise counts as error here.
"""

import numpy as np

from benchmarks import catalogue
from benchmarks.cases import Case
from benchmarks.common import add_choices, argument_parser, difference, print_table
from benchmarks.solving import images_of, live, refined
from sblmri import Result

COMPLEX_REACH, REAL_REACH = np.sqrt(np.log(10)), 1.645


def gaps_db(case: Case, results: list[Result]) -> np.ndarray:
    """Each frame's estimate less its true NMSE. Below zero it is too hopeful."""
    return 10 * np.log10([result.estimated_nmse for result in results] / case.errors(images_of(results)))


def cells(case: Case, results: list[Result]) -> list[str]:
    final = np.array([not result.provisional for result in results])
    gaps, images, stds = gaps_db(case, results)[final], images_of(results), np.stack([each.std for each in results])
    if np.isrealobj(case.reference):
        covered = abs(abs(images) - case.reference) <= REAL_REACH * stds
    else:
        covered = abs(images - case.reference) <= COMPLEX_REACH * stds
    return [difference(gaps.mean()), difference(max(gaps, key=abs)), f"{covered[final].mean():.0%}"]


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--cases", catalogue.NAMES)
    cases = catalogue.chosen(parser.parse_args())
    columns = ["mean", "Worst frame", "In the interval"]
    header = ["Case", f"Live: {columns[0]}", *columns[1:], f"Refined: {columns[0]}", *columns[1:]]
    print_table(header, ([name, *cells(case, live(case)), *cells(case, refined(case))] for name, case in cases.items()))


if __name__ == "__main__":
    main()
