"""Three rules, on every live frame of the family of generated scans. It needs no data set, and fails on a breach.

No image is worse than both zero filling and view sharing. Once images are no longer provisional, none is worse than
view sharing. No estimate is more than 5 dB too hopeful without a warning.
"""

from typing import NamedTuple

import numpy as np

from benchmarks import family, peers
from benchmarks.cases import Case
from benchmarks.common import argument_parser, decibels, print_table
from benchmarks.solving import images_of, live
from benchmarks.uncertainty import gaps_db
from sblmri import Result

KINDS = {"any": family.draw_recipe, "breathing": family.draw_breathing, "unsteady": family.draw_unsteady}
MOST_HOPE_DB = 5
TIE_DB = 0.01
"""A first image may be a simple peer's own, but for rounding."""


class Breaches(NamedTuple):
    """For each rule, the dB by which each frame breaks it. A frame that keeps it has zero or less."""

    worse_than_both: np.ndarray
    worse_than_view_sharing: np.ndarray
    too_hopeful: np.ndarray

    def described(self) -> list[str]:
        return [
            f"{rule.replace('_', ' ')} at frames {np.flatnonzero(excess > 0).tolist()}, by up to {excess.max():.1f} dB"
            for rule, excess in self._asdict().items()
            if excess.max() > 0
        ]


def breaches(case: Case, results: list[Result]) -> Breaches:
    """The simple peers need a grid, so only the last rule applies to spokes."""
    ours, shared, filled = case.errors(images_of(results)), np.inf, np.inf
    if case.mask is not None:
        shared, filled = (case.errors(np.stack(list(peer(case)))) for peer in (peers.view_sharing, peers.zero_filled))
    provisional, warned = np.array([(result.provisional, bool(result.warnings)) for result in results]).T
    return Breaches(
        10 * (np.log10(ours) - np.log10(np.maximum(shared, filled))) - TIE_DB,
        np.where(provisional, -np.inf, 10 * (np.log10(ours) - np.log10(shared)) - TIE_DB),
        np.where(warned, -np.inf, -gaps_db(case, results) - MOST_HOPE_DB),
    )


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--seeds", type=int, nargs=2, default=(1000, 1100), metavar=("FIRST", "STOP"))
    parser.add_argument("--kind", choices=KINDS, default="any")
    options, found = parser.parse_args(), []
    for seed in range(*options.seeds):
        case = family.generate(recipe := KINDS[options.kind](seed))
        found.append(breaches(case, live(case)))
        for line in found[-1].described():
            print(f"Seed {seed} ({recipe}): {line}", flush=True)
    by_rule = np.array(found).swapaxes(0, 1)
    rows = (
        [rule.replace("_", " "), *(f"{x.sum()} of {x.size}" for x in (broken.any(axis=1), broken)), decibels(worst)]
        for rule, broken, worst in zip(Breaches._fields, by_rule > 0, by_rule.max(axis=(1, 2)), strict=True)
    )
    print_table(["Breach", "Scans", "Frames", "Worst excess"], rows)
    raise SystemExit(int((by_rule > 0).any()))


if __name__ == "__main__":
    main()
