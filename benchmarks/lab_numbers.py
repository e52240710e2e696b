"""The errors of the numbers that labs read off a series, live and refined, and how well the draws' intervals hold.

Each error is the worst over the seeds. With `--data` the anatomy is the real cine's, and without it is generated.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

import sblmri
from benchmarks import jobs
from benchmarks.cases import heart_series
from benchmarks.common import add_choices, argument_parser, print_table
from benchmarks.jobs import Job
from benchmarks.solving import images_of, live, refined

DRAWS = 16
WITHOUT = {
    "Nothing": {},
    "Learning b (`sa-sbl-nsl`)": {"method": "sa-sbl-nsl"},
    "P (`sbl`)": {"method": "sbl"},
    "Iterating until patches settle": {"model": sblmri.Model(sblmri.Parameters(settled=np.inf))},
    "Further updates of the variances": {"model": sblmri.Model(sblmri.Parameters(updates=(1,) * 5))},
    "The trend": {"model": sblmri.Model(sblmri.Parameters(trend_reach=0))},
    "Novelty": {"model": sblmri.Model(sblmri.Parameters(novelty=0))},
}

Scans = Callable[[str, str], list[Job]]


def worst_errors(scans: list[Job], solve: Callable[..., list[sblmri.Result]], **how: object) -> dict[str, float]:
    errors = [job.errors(images_of(solve(job.case, **how))) for job in scans]
    return {name: max((each[name] for each in errors), key=abs) for name in errors[0]}


def cell(*errors: float) -> str:
    return " / ".join(f"{error:.{2 if abs(error) < 2 else 1}f}" for error in errors).replace("-", "−")


def errors_table(scans: Scans, names: list[str], patterns: list[str]) -> None:
    def rows() -> Iterator[list[str]]:
        for name in names:
            found = [[worst_errors(scans(name, pattern), solve) for solve in (live, refined)] for pattern in patterns]
            for error in found[0][0]:
                yield [name, error, *(cell(now[error], later[error]) for now, later in found)]

    print_table(["Scan", "Error: live / refined", *patterns], rows())


def coverage_table(scans: Scans, names: list[str], patterns: list[str]) -> None:
    """Of the first seed."""

    def covered(job: Job) -> str:
        share, spread = job.coverage(sblmri.reconstruct(job.case.kspace, job.case.mask, draws=DRAWS).draws)
        return f"{share:.0%}, {spread:.1f}×"

    rows = ([name, *(covered(scans(name, pattern)[0]) for pattern in patterns)] for name in names)
    print_table(["Held, and spread over error", *patterns], rows)


def ablation_table(scans: Scans, names: list[str], patterns: list[str]) -> None:
    """Live."""
    for pattern in patterns:
        found = {
            part: {error: x for name in names for error, x in worst_errors(scans(name, pattern), live, **how).items()}
            for part, how in WITHOUT.items()
        }
        rows = ([part, *map(cell, errors.values())] for part, errors in found.items())
        print_table([f"{pattern}, without", *found["Nothing"]], rows)


TABLES = {"errors": errors_table, "coverage": coverage_table, "ablation": ablation_table}


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    add_choices(parser, "--scans", jobs.JOBS)
    add_choices(parser, "--patterns", jobs.PATTERNS)
    add_choices(parser, "--tables", TABLES)
    parser.add_argument("--seeds", type=int, nargs="+", default=(1, 2, 3))
    options = parser.parse_args()
    real = heart_series(options.data) if options.data else None

    @cache
    def scans(name: str, pattern: str) -> list[Job]:
        cines = (jobs.generated_cine(seed) if real is None else real for seed in options.seeds)
        return [jobs.JOBS[name](cine, pattern, seed) for cine, seed in zip(cines, options.seeds, strict=True)]

    for table in options.tables:
        TABLES[table](scans, options.scans, options.patterns)


if __name__ == "__main__":
    main()
