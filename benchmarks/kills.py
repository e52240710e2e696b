"""Kill the server with SIGKILL at random moments while two sessions stream, and check what it acknowledged.

One session sends 2-coil k-space and waits for each result. The other sends Gaussian measurements in bursts without
waiting, so that it has a queue. Nothing that was acknowledged is ever sent again. At the end, every image is compared
bit for bit with the library's on the same frames, and every result that came in a reply with the stored one.
"""

import itertools
import random
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.common import argument_parser, hardware_line, print_table
from sblmri import Frame, Settings, State, step
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service import Client
from tests.support.server import Server, wait_until

BURST = 4
CHECKPOINT_FRAMES = 10


@dataclass
class Report:
    kills: int
    acknowledged: int
    lost: int
    changed: int


class Stream:
    def __init__(self, client: Client, shape: tuple[int, int], plan: Undersampling, *, wait: bool) -> None:
        self.replies: list[dict] = []
        self._settings, self._plan, self._wait = Settings(shape, plan.operator), plan, wait
        self._session = client.create_session(shape, operator=plan.operator)

    def frames(self) -> Iterator[Frame]:
        images = list(beating_heart(self._settings.shape, 20))
        return simulate(itertools.cycle(images), self._plan)

    def send_until(self, stop: threading.Event) -> None:
        for t, frame in enumerate(self.frames()):
            self.replies.append(self._session.send(frame, wait=self._wait or t % BURST == BURST - 1))
            if stop.is_set():
                return

    def lost_and_changed(self) -> tuple[int, int]:
        stored, state, changed = list(self._session.results()), State(self._settings), 0
        for reply, result, frame in zip(self.replies, stored, self.frames(), strict=False):
            state, expected = step(state, frame.measurements)
            same = result["status"] == "done" and np.array_equal(self._session.image(result["index"]), expected.image)
            changed += not same or (reply["status"] != "queued" and reply != result)
        return len(self.replies) - len(stored), changed


def stream_through_kills(folder: Path, kills: int, side: int, seed: int) -> Report:
    """A lost frame leaves a gap, so the next one is refused and this raises."""
    rng, stop = random.Random(seed), threading.Event()
    with Server(folder, "--checkpoint-frames", CHECKPOINT_FRAMES) as server, Client(server.url) as client:
        streams = [
            Stream(client, (side, side), Undersampling(coils=2), wait=True),
            Stream(client, (8, 8), Undersampling(sampling="gaussian"), wait=False),
        ]
        with ThreadPoolExecutor() as pool:
            senders = [pool.submit(stream.send_until, stop) for stream in streams]
            try:
                for number in range(kills):
                    # Two kills in three strike a flowing stream, and the third a server that is still recovering.
                    if number % 3 != 1:
                        wait_for_progress(streams, senders)
                    time.sleep(rng.uniform(0, 1 if number % 3 == 1 else 0.3))
                    server.kill()
                    server.start(wait=False)
            finally:
                stop.set()
            for sender in senders:
                sender.result()
        lost, changed = np.sum([stream.lost_and_changed() for stream in streams], axis=0)
    return Report(kills, sum(len(stream.replies) for stream in streams), int(lost), int(changed))


def wait_for_progress(streams: list[Stream], senders: list[Future]) -> None:
    goals = [len(stream.replies) + 2 for stream in streams]
    for stream, sender, goal in zip(streams, senders, goals, strict=True):
        wait_until(lambda: len(stream.replies) >= goal or sender.done(), 280)  # noqa: B023


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--side", type=int, default=128, help="of the k-space session's images")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print(hardware_line())
    with tempfile.TemporaryDirectory() as folder:
        report = stream_through_kills(Path(folder), arguments.kills, arguments.side, arguments.seed)
    print_table(["Kills", "Frames acknowledged", "Lost", "Changed"], [list(vars(report).values())])
    raise SystemExit(bool(report.lost or report.changed))


if __name__ == "__main__":
    main()
