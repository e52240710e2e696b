"""Accuracy on measured Cartesian k-space, through HTTP and beside BART, whose weight is picked against the truth.

brain-8: one frame, undersampled 2×2, against the full scan's root-sum-of-squares image, on magnitudes; nobody is given
maps (Uecker, Lustig et al.). hp13c-1: 40% of the lines against the full scan, which is itself noisy; the mean NMSE
after the first frame (Milshteyn et al. 2018).
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.ndimage import binary_fill_holes, gaussian_filter

from benchmarks import bart, peers
from benchmarks.cases import CASES, magnitude_score_db, score_db
from benchmarks.common import add_choices, argument_parser, decibels, hardware_line, print_table, running_server
from benchmarks.streaming import stream
from benchmarks.tuning import Tuner, add_cache_argument
from sblmri_service import Client

HEAD_LEVEL = 0.1


def brain(client: Client, tuner: Tuner) -> Iterator[list[str]]:
    """In the air, the reference is the magnitude of the full scan's noise, which rewards an image that keeps noise."""
    case, peer = tuner.case, peers.bart_espirit
    head = binary_fill_holes(gaussian_filter(case.reference[0], 2) > HEAD_LEVEL * case.reference.max())
    images = {("sblmri", "defaults"): stream(client, case).images}
    for crop in dict.fromkeys(crop for crop, _ in peers.SETTINGS[peer]):
        tried = [setting for setting in peers.SETTINGS[peer] if setting[0] == crop]
        setting = min(tried, key=partial(tuner.score, peer))
        images["`bart_espirit`", _spelled(setting)] = np.stack(list(peer(case, *setting)))
    for names, image in images.items():
        yield [*names, *(decibels(magnitude_score_db(image * part, case.reference * part)) for part in (1, head))]


def series(client: Client, tuner: Tuner) -> Iterator[list[str]]:
    yield ["sblmri", "defaults", decibels(score_db(stream(client, tuner.case).images, tuner.case.reference))]
    for peer in (peers.zero_filled, peers.view_sharing, peers.bart_per_frame, peers.bart_causal, peers.bart_offline):
        best = tuner.best(peer)
        yield [f"`{peer.__name__}`", _spelled(best.setting), decibels(best.score)]


def _spelled(setting: tuple) -> str:
    return " ".join(f"`{value}`" for value in setting)


TABLES = {"brain-8": (brain, ["NMSE", "Inside the head"]), "hp13c-1": (series, ["NMSE"])}


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--cases", TABLES)
    add_cache_argument(parser)
    options = parser.parse_args()
    tuners = {name: Tuner(CASES[name](options.data), options.cache) for name in options.cases}
    print(hardware_line(), f"BART {bart.version()}.")
    with running_server() as (_, client):
        for name, tuner in tuners.items():
            rows, scores = TABLES[name]
            print_table([name, "Setting", *scores], rows(client, tuner))


if __name__ == "__main__":
    main()
