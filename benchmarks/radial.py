"""Radial k-space through HTTP, beside BART.

The table: the heart series, simulated with 8 coils and 21 golden-angle spokes in every frame. `pics` is tuned against
the truth on the first frame, over two regularisers with and without density weights, and is given the true maps.
Accuracy is the mean NMSE after the first frame. With --picture: a measured 16-coil frame (Rosenzweig et al. 2018).
"""

from collections.abc import Iterator
from pathlib import Path

import imageio.v3 as imageio
import numpy as np

from benchmarks import bart, peers
from benchmarks.cases import CASES, FRAMES, magnitude_score_db, measured_radial_frame, score_db
from benchmarks.common import (
    add_choices,
    argument_parser,
    decibels,
    hardware_line,
    milliseconds,
    print_table,
    running_server,
)
from benchmarks.streaming import stream, timed_send, typical
from benchmarks.tuning import Tuner, add_cache_argument, frame_seconds
from sblmri.operators.nufft import density_weights
from sblmri_service import Client

TIMED_FRAMES = 2
MEASURED_SHAPE = (192, 192)
MEASURED_SPOKES = 69
REGULARISERS = {"pics-wavelet": "-R W", "pics-tv": "-R T"}


def tuned_pics(tuner: Tuner, regulariser: str) -> tuple:
    first = Tuner(tuner.case.first(1), tuner.cache)
    settings = [setting for setting in peers.SETTINGS[peers.bart_radial] if setting[0].startswith(regulariser)]
    return min(settings, key=lambda setting: first.score(peers.bart_radial, setting))


def rows(client: Client, tuner: Tuner, rivals: list[str]) -> Iterator[list[str]]:
    case = tuner.case
    given, found = (stream(client, case, give_maps=give) for give in (True, False))

    def row(method: str, values: str, score: float, seconds: float) -> list[str]:
        return [method, values, decibels(score), milliseconds(seconds), f"{seconds / typical(given.seconds):.1f}×"]

    yield row("sblmri", "complex", score_db(given.images, case.reference), typical(given.seconds))
    for method, run in (("sblmri", given), ("sblmri, maps estimated", found)):
        yield row(method, "magnitude", magnitude_score_db(run.images, case.reference), typical(run.seconds))
    for rival in rivals:
        if rival in REGULARISERS:
            peer, setting = peers.bart_radial, tuned_pics(tuner, REGULARISERS[rival])
            method, values = f"`bart pics {setting[0]} -i 100 -t`", "complex"
        else:
            peer, setting = peers.bart_real_time, peers.SETTINGS[peers.bart_real_time][0]
            method, values = f"`bart rtnlinv -i {setting[0]}`, maps estimated", "magnitude"
        score = tuner.score(peer, setting)
        yield row(method, values, score, frame_seconds(peer, case.first(TIMED_FRAMES), setting).mean())


def draw_measured(client: Client, data: Path, path: Path) -> None:
    """sblmri on the left; on the right, `estdelay`, `ecalib` and `pics`. Each is white at its own 99.5th percentile."""
    fields = measured_radial_frame(data)
    session = client.create_session(MEASURED_SHAPE, operator="noncartesian")
    timed_send(session, fields)
    kspace = fields["kspace"].reshape(1, len(fields["kspace"]), MEASURED_SPOKES, -1)
    trajectory = bart.delay_corrected(kspace, fields["trajectory"].reshape(1, MEASURED_SPOKES, -1, 2))
    ours, maps = abs(session.image(0)), bart.ecalib_radial(kspace, trajectory, MEASURED_SHAPE[0])
    weights = np.sqrt(density_weights(fields["trajectory"], MEASURED_SHAPE)).reshape(MEASURED_SPOKES, -1)
    options = "-R W:3:0:0.003 -e -p weights -i 50"
    panels = ours, abs(bart.pics_radial(kspace[0] / ours.max(), trajectory[0], maps, weights, options))
    picture = np.hstack([panel / np.percentile(panel, 99.5) for panel in panels])
    imageio.imwrite(path, (255 * picture.clip(0, 1)).astype(np.uint8))


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--peers", [*REGULARISERS, "rtnlinv"])
    parser.add_argument("--picture", type=Path, help="draw the measured frame to this PNG, in place of the table")
    parser.add_argument("--frames", type=int, default=FRAMES, help="use only the first frames: BART is slow here")
    add_cache_argument(parser)
    options = parser.parse_args()
    print(hardware_line(), f"BART {bart.version()}.")
    with running_server() as (_, client):
        if options.picture:
            draw_measured(client, options.data, options.picture)
        else:
            tuner = Tuner(CASES["heart-8-radial"](options.data).first(options.frames), options.cache)
            print_table(["Method", "Scored on", "NMSE", "A frame", "Over sblmri's"], rows(client, tuner, options.peers))


if __name__ == "__main__":
    main()
