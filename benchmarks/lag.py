"""Lag and accuracy under overload: a stream is sent faster than the server solves it, with `max_lag_seconds` set.

The solver's pace is measured first, on the same stream. A frame's lag runs from its arrival to its result, and an
image's age from the arrival of its newest frame until the next image takes its place. Every frame is scored against its
own truth, so frames that share an image pay for the motion between them.
"""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.cases import magnitude_score_db
from benchmarks.common import add_choices, argument_parser, decibels, hardware_line, milliseconds, print_table
from benchmarks.servers import server_of
from benchmarks.speed.streams import DESIGNS, Stream, make_stream
from sblmri_service import Client, Session

UNHURRIED_FRAMES = 8
"""Sent one at a time, since a session's first frames take several times as long as later ones."""


def sent(client: Client, source: Stream, interval: float | None, max_lag: float | None) -> tuple[Session, np.ndarray]:
    """The session, and when each later frame was sent. Without an `interval`, each follows the last one's result."""
    session, times = client.create_session(source.truth[0].shape, operator=source.operator, max_lag_seconds=max_lag), []
    for fields in source.frames[:UNHURRIED_FRAMES]:
        session.send(**fields)
    began = time.perf_counter()
    for number, fields in enumerate(later := source.frames[UNHURRIED_FRAMES:], 1):
        times.append(time.perf_counter())
        session.send(**fields, wait=interval is None or number == len(later))
        time.sleep(max(0, began + number * (interval or 0) - time.perf_counter()))
    return session, np.array(times)


def rows(client: Client, name: str, source: Stream, overloads: list[float], solves: float) -> Iterator[list[str]]:
    later, truth = range(UNHURRIED_FRAMES, len(source.frames)), np.stack(source.truth[UNHURRIED_FRAMES:])
    solve = max_lag = None
    for overload in (None, *overloads):
        session, times = sent(client, source, overload and solve / overload, max_lag)
        results = list(session.results())[UNHURRIED_FRAMES:]
        assert {result["status"] for result in results} == {"done"}
        lags, together = (
            np.array([each["latency_seconds"] for each in results]),
            [each["solved_with"] for each in results],
        )
        newest = [i for i, (t, joined) in enumerate(zip(later, together, strict=True)) if not joined or joined[1] == t]
        ages = (times + lags)[newest][1:] - times[newest][:-1]
        solve = solve or float(np.median([result["seconds"] for result in results]))
        session.refine()
        scores = [magnitude_score_db([session.image(t, refined=each) for t in later], truth) for each in (False, True)]
        yield [
            name,
            f"{solve / np.diff(times).mean():.1f}×",
            milliseconds(max_lag) if max_lag else "none",
            *map(milliseconds, (lags.max(), ages.max())),
            f"{np.mean([each['effort'] is not None for each in results]):.0%}",
            f"{len(results) / len(newest):.1f}",
            *map(decibels, scores),
        ]
        max_lag = solves * solve
        session.delete()


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--streams", DESIGNS)
    parser.add_argument("--frames", type=int, default=160)
    parser.add_argument("--overloads", type=float, nargs="+", default=(1.2, 2, 5), help="times the solver's pace")
    parser.add_argument("--solves", type=float, default=10, help="the lag that is allowed, in solves (default: 10)")
    options = parser.parse_args()
    print(hardware_line())
    header = ["Stream", "Pace", "Allowed", "Longest lag", "Oldest image", "Effort lowered", "Frames a solve"]
    with server_of() as (_, client):
        sources = ((name, make_stream(options.data, DESIGNS[name], options.frames)) for name in options.streams)
        found = (row for each in sources for row in rows(client, *each, options.overloads, options.solves))
        print_table([*header, "NMSE", "Refined"], found)


if __name__ == "__main__":
    main()
