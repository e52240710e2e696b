"""Accuracy and speed on Cartesian k-space simulated from real image series, through HTTP and beside BART.

sblmri runs with its defaults and is not told the noise level. Accuracy is the mean NMSE after the first frame, and
time is the median frame after the first. BART's weight is picked for each case against the truth.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from benchmarks import bart, peers
from benchmarks.cases import CASES, magnitude_score_db, score_db
from benchmarks.common import (
    add_choices,
    argument_parser,
    decibels,
    difference,
    hardware_line,
    milliseconds,
    print_table,
    running_server,
)
from benchmarks.streaming import stream, typical
from benchmarks.tuning import Tuner, add_cache_argument, frame_seconds
from sblmri.data.limits import MAX_EFFORT
from sblmri_service import Client

SCAN_FRAME_SECONDS = 0.0375
TURNS, PASSES_PER_TURN = 3, 3
"""sblmri and BART take turns, so that drift falls on both. The 99th percentile rests on more than a hundred frames."""
EFFORT_TURNS = 9

Tuners = Mapping[str, Tuner]


def accuracy(client: Client, tuners: Tuners) -> None:
    rivals = (peers.view_sharing, peers.bart_per_frame, peers.bart_causal, peers.bart_offline)

    def row(name: str) -> list[str]:
        case = tuners[name].case
        ours = score_db(stream(client, case).images, case.reference)
        _, per_frame, causal, offline = scores = [tuners[name].best(peer).score for peer in rivals]
        leads = (min(per_frame, causal) - ours, offline - ours)
        return [name, *map(decibels, [ours, *scores]), *map(difference, leads)]

    leads = ["Lead over the better causal BART", "Lead over `bart_offline`"]
    print_table(["Case", "sblmri", *(f"`{peer.__name__}`" for peer in rivals), *leads], map(row, tuners))


def speed(client: Client, tuners: Tuners) -> None:
    def row(name: str) -> list[str]:
        tuner = tuners[name]
        settings = tuner.best(peers.bart_causal).setting, tuner.quickest_causal().setting
        ours, theirs = [], []
        for _ in range(TURNS):
            ours += (stream(client, tuner.case).seconds for _ in range(PASSES_PER_TURN))
            theirs.append([frame_seconds(peers.bart_causal, tuner.case, setting)[1:] for setting in settings])
        seconds = np.stack(ours)
        median, slowest = np.percentile(seconds[:, 1:], [50, 99])
        usual, quickest = np.median(theirs, axis=(0, 2))
        return [
            name,
            *map(milliseconds, (median, slowest, np.median(seconds[:, 0]))),
            f"{median / SCAN_FRAME_SECONDS:.2f}",
            milliseconds(usual),
            f"{usual / median:.1f}×",
            f"{milliseconds(quickest)} ({settings[1][-1]} iterations)",
            f"{quickest / median:.1f}×",
        ]

    ours = ["Median", "99th percentile", "First frame", "Median over 37.5 ms"]
    theirs = ["`bart_causal`", "Speed-up", "`bart_causal` within 0.2 dB of its best", "Speed-up"]
    print_table(["Case", *ours, *theirs], map(row, tuners))


def effort(client: Client, tuners: Tuners) -> None:
    """The levels take turns, since they differ by less than a machine drifts."""
    levels = range(1, MAX_EFFORT + 1)

    def column(tuner: Tuner) -> Iterator[str]:
        turns = [[stream(client, tuner.case, effort=level) for level in levels] for _ in range(EFFORT_TURNS)]
        for runs in zip(*turns, strict=True):
            seconds = float(np.median([typical(run.seconds) for run in runs]))
            yield f"{decibels(score_db(runs[0].images, tuner.case.reference))}, {milliseconds(seconds)}"

    print_table(["`effort`", *tuners], zip(levels, *map(column, tuners.values()), strict=True))


def estimated_maps(client: Client, tuners: Tuners) -> None:
    def row(name: str) -> list[str]:
        case = tuners[name].case
        runs = [stream(client, case, give_maps=give) for give in (True, False)]
        given, found = (magnitude_score_db(run.images, case.reference) for run in runs)
        times = (typical(runs[1].seconds), runs[1].seconds[1:].max())
        return [name, decibels(given), decibels(found), difference(found - given), *map(milliseconds, times)]

    header = ["Case, on magnitudes", "Maps given", "Maps estimated", "Loss", "Median frame", "Slowest later frame"]
    print_table(header, (row(name) for name, tuner in tuners.items() if len(tuner.case.maps) > 1))


def one_mask(client: Client, tuner: Tuner) -> None:
    ours = score_db(stream(client, tuner.case).images, tuner.case.reference)
    row = ["heart-1, one mask on every frame", decibels(ours), decibels(tuner.best(peers.bart_per_frame).score)]
    print_table(["Case", "sblmri", "`bart_per_frame`"], [row])


TABLES: dict[str, Callable[[Client, Tuners], None]] = {
    "accuracy": accuracy,
    "speed": speed,
    "effort": effort,
    "maps": estimated_maps,
}


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--cases", ["heart-1", "heart-8", "speech-1", "breast-1"])
    add_choices(parser, "--parts", [*TABLES, "one-mask"])
    add_cache_argument(parser)
    options = parser.parse_args()
    tuners = {name: Tuner(CASES[name](options.data), options.cache) for name in options.cases}
    print(hardware_line(), f"BART {bart.version()}.")
    with running_server() as (_, client):
        for part in options.parts:
            if part in TABLES:
                TABLES[part](client, tuners)
            else:
                one_mask(client, Tuner(CASES["heart-1-one-mask"](options.data), options.cache))


if __name__ == "__main__":
    main()
