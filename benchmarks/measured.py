"""Accuracy on measured Cartesian k-space, through HTTP and beside BART, whose weight is picked against the truth.

brain-8: one frame, undersampled 2×2, against the full scan's root-sum-of-squares image, on magnitudes; nobody is given
maps (Uecker, Lustig et al.). hp13c-1: 40% of the lines against the full scan, which is itself noisy; the mean NMSE
after the first frame (Milshteyn et al. 2018).
"""

from collections.abc import Iterator

from benchmarks import bart, peers
from benchmarks.cases import CASES, magnitude_score_db, score_db
from benchmarks.common import add_choices, argument_parser, decibels, hardware_line, print_table, running_server
from benchmarks.streaming import stream
from benchmarks.tuning import Tuner, add_cache_argument
from sblmri_service import Client

RIVALS = {
    "brain-8": [peers.bart_espirit],
    "hp13c-1": [peers.zero_filled, peers.view_sharing, peers.bart_per_frame, peers.bart_causal, peers.bart_offline],
}


def rows(client: Client, name: str, tuner: Tuner) -> Iterator[list[str]]:
    measure = magnitude_score_db if tuner.case.maps is None else score_db
    yield [name, "sblmri", "defaults", decibels(measure(stream(client, tuner.case).images, tuner.case.reference))]
    for peer in RIVALS[name]:
        best = tuner.best(peer)
        yield [name, f"`{peer.__name__}`", " ".join(f"`{value}`" for value in best.setting), decibels(best.score)]


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--cases", RIVALS)
    add_cache_argument(parser)
    options = parser.parse_args()
    tuners = {name: Tuner(CASES[name](options.data), options.cache) for name in options.cases}
    print(hardware_line(), f"BART {bart.version()}.")
    with running_server() as (_, client):
        table = (row for name, tuner in tuners.items() for row in rows(client, name, tuner))
        print_table(["Case", "Method", "Setting", "NMSE"], table)


if __name__ == "__main__":
    main()
