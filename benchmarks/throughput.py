"""Frames a second through HTTP, with one session and with several side by side. Each sender waits for its result."""

import itertools
import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.common import add_choices, argument_parser, hardware_line, print_table, running_server
from benchmarks.loads import LOADS, Load, solved
from sblmri_service import Client

SESSIONS = (1, 2, 4)


def frames_per_second(client: Client, load: Load, sessions: int, frames: int) -> float:
    streams = [load.begin(client) for _ in range(sessions)]

    def send(stream: tuple) -> None:
        session, later = stream
        for frame in itertools.islice(later, frames):
            solved(session, frame)

    started = time.perf_counter()
    with ThreadPoolExecutor(sessions) as senders:
        list(senders.map(send, streams))
    seconds = time.perf_counter() - started
    for session, _ in streams:
        session.delete()
    return sessions * frames / seconds


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    add_choices(parser, "--loads", LOADS)
    parser.add_argument("--frames", type=int, default=50, help="frames timed in each session")
    parser.add_argument("--rounds", type=int, default=3, help="the median of so many rounds is printed")
    arguments = parser.parse_args()

    def row(load: Load) -> list[str]:
        rounds = [
            [frames_per_second(client, load, sessions, arguments.frames) for sessions in SESSIONS]
            for _ in range(arguments.rounds)
        ]
        rates = [statistics.median(rate) for rate in zip(*rounds, strict=True)]
        return [load.name, *(f"{rate:.1f}" for rate in rates), f"{rates[1] / rates[0]:.2f}×"]

    print(hardware_line())
    with running_server() as (_, client):
        header = ["Frames a second, in all", *(f"{count} at once" for count in SESSIONS), "2 against 1"]
        print_table(header, (row(LOADS[name]) for name in arguments.loads))


if __name__ == "__main__":
    main()
