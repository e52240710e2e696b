"""What a refinement in the background costs a live stream: 256×256 frames at a scanner's pace, with and without it."""

import itertools
import time

import numpy as np

from benchmarks.common import add_choices, argument_parser, hardware_line, milliseconds, print_table, running_server
from benchmarks.loads import LOADS, Load, solved
from sblmri.simulation.phantom import FRAME_SECONDS
from sblmri_service import Client
from tests.support.server import wait_until

STORED_FRAMES = 160
TURNS = 2


def measure(client: Client, load: Load, frames: int) -> list[str]:
    stored, more = load.begin(client)
    for frame in itertools.islice(more, STORED_FRAMES):
        solved(stored, frame)
    live, later = load.begin(client)

    def stream() -> list[float]:
        began, trips = time.monotonic(), []
        for index, frame in enumerate(itertools.islice(later, frames)):
            time.sleep(max(0, began + index * FRAME_SECONDS - time.monotonic()))
            trips.append(solved(live, frame)[0])
        return trips

    def refinement() -> dict:
        return client.session(stored.id).info["refinement"]

    alone, beside = [], []
    for _ in range(TURNS):
        alone += stream()
        solved(stored, next(more))  # With one more frame, the job starts anew.
        stored.refine(wait=False)
        wait_until(lambda: refinement()["finished"], 600)  # The stream should meet its solver, not its start.
        beside += stream()
        if stored.stop_refining()["status"] != "stopped":
            raise SystemExit("the refinement ended before the stream: send fewer --frames")
    medians, tails = np.percentile([alone, beside], [50, 99], axis=1)
    return [load.name, *map(milliseconds, medians), f"{medians[1] / medians[0] - 1:+.0%}", *map(milliseconds, tails)]


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    add_choices(parser, "--loads", ["heart-1", "heart-8"])
    parser.add_argument("--frames", type=int, default=80, help="live frames in each turn")
    arguments = parser.parse_args()
    print(hardware_line())
    with running_server() as (_, client):
        header = ["Frame", "Median, alone", "While refining", "Change", "99th percentile, alone", "While refining"]
        print_table(header, (measure(client, LOADS[name], arguments.frames) for name in arguments.loads))


if __name__ == "__main__":
    main()
