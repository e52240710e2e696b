"""Accuracy, live and refined, beside what a user would run instead. Each figure is a mean NMSE.

sblmri runs with its defaults and is not told the noise level. BART's setting is picked for each case against the truth.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import binary_fill_holes, gaussian_filter

from benchmarks import bart, catalogue, peers
from benchmarks.cases import Case
from benchmarks.common import add_choices, argument_parser, decibels, difference, print_table
from benchmarks.solving import calibrated, images_of, live, measurements, refined, settings_of, tracked
from benchmarks.tuning import Tuner, add_cache_arguments
from sblmri.data.limits import MAX_EFFORT

SERIES = (*catalogue.TEN, "heart-8-radial", "radial-128", "hp13c-1")
RIVALS = ("bart_per_frame", "bart_causal", "bart_rtnlinv")
HEAD_LEVEL = 0.1

Tuners = dict[str, Tuner]


def best_score(tuner: Tuner, rival: str, start: int | None = None) -> float | None:
    known = peers.rivals(tuner.case)
    best = tuner.best(known[rival], start) if rival in known else None
    return best and best.score


def cell(score: float | None) -> str:
    return "" if score is None else decibels(score)


def live_table(tuners: Tuners) -> None:
    def row(name: str) -> list[str]:
        case = tuners[name].case
        shared = None if case.mask is None else case.score(np.stack(list(peers.view_sharing(case))))
        theirs = (best_score(tuners[name], rival) for rival in (*RIVALS, "bart_offline"))
        return [name, *map(cell, (case.score(images_of(live(case))), shared, *theirs))]

    rivals = [f"`{rival}`" for rival in ("view_sharing", *RIVALS, "bart_offline")]
    print_table(["Case", "Live", *rivals], (row(name) for name in SERIES if name in tuners))


def refined_table(tuners: Tuners) -> None:
    """Over all frames. The mean is that of the ten Cartesian cases, if each of them has BART's score."""

    def rows() -> Iterator[list[str]]:
        gains = []
        for name in (name for name in SERIES if name in tuners):
            case, theirs = tuners[name].case, best_score(tuners[name], "bart_offline", 0)
            before, after = (case.score(images_of(solve(case)), 0) for solve in (live, refined))
            lead = "" if theirs is None else difference(theirs - after)
            yield [name, *map(cell, (after, before, theirs)), difference(before - after), lead]
            if theirs is not None and name in catalogue.TEN:
                gains.append((before - after, theirs - after))
                if len(gains) == len(catalogue.TEN):
                    yield ["Mean of these ten", "", "", "", *map(difference, np.mean(gains, axis=0))]

    print_table(["Case", "Refined", "Live", "`bart_offline`", "Lead over live", "Lead over BART"], rows())


def effort_table(tuners: Tuners) -> None:
    levels = range(1, MAX_EFFORT + 1)

    def row(name: str) -> list[str]:
        case = tuners[name].case
        models = calibrated(case.shape, measurements(case))
        scores = np.array([case.score(images_of(tracked(settings_of(case, effort=n), models))) for n in levels])
        loss = np.max(scores - np.minimum.accumulate(scores))
        return [name, *map(decibels, scores), f"{loss:.2f} dB"]

    header = ["Case", *(f"`effort` {level}" for level in levels), "Largest loss to a lower one"]
    print_table(header, (row(name) for name in catalogue.TEN if name in tuners))


def brain_table(tuners: Tuners) -> None:
    """In the air, the reference is the magnitude of the full scan's noise, which rewards an image that keeps noise."""
    if not (tuner := tuners.get("brain-8")):
        return
    case = tuner.case
    head = binary_fill_holes(gaussian_filter(case.reference[0], 2) > HEAD_LEVEL * case.reference.max())
    images = {"sblmri": images_of(live(case))}
    for rival in peers.ESPIRIT:
        if best := tuner.best(rival):
            images["`ecalib {}`, `pics {}`".format(*best.setting)] = tuner.images(rival.peer, best.setting)
    rows = ([name, *map(partial(_score_of_part, case, image), (1, head))] for name, image in images.items())
    print_table(["brain-8", "Whole image", "Inside the head"], rows)


def settings_table(tuners: Tuners) -> None:
    """Every setting that BART was run with, and `bart_causal` at the fewest iterations that keep its accuracy."""

    def rows(name: str) -> Iterator[list[str]]:
        for title, rival in peers.rivals(tuners[name].case).items():
            quickest = tuners[name].quickest_causal() if title == "bart_causal" else None
            for score, setting in filter(None, (*tuners[name].tried(rival), quickest)):
                yield [name, f"`{title}`", " ".join(f"`{value}`" for value in setting), decibels(score)]

    print_table(["Case", "Peer", "Setting", "NMSE"], (row for name in SERIES if name in tuners for row in rows(name)))


def _score_of_part(case: Case, images: np.ndarray, part: np.ndarray | int) -> str:
    return decibels(replace(case, reference=case.reference * part).score(images * part))


TABLES = {
    "live": live_table,
    "refined": refined_table,
    "effort": effort_table,
    "brain": brain_table,
    "settings": settings_table,
}


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--cases", (*SERIES, "brain-8"))
    add_choices(parser, "--tables", TABLES)
    add_cache_arguments(parser)
    options = parser.parse_args()
    tuners = {name: Tuner(case, options.cache, options.kept_only) for name, case in catalogue.chosen(options).items()}
    print(f"BART {bart.version()}.")
    for table in options.tables:
        TABLES[table](tuners)


if __name__ == "__main__":
    main()
