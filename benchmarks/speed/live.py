"""A live frame's time through HTTP: from before the client encodes it until its result is back."""

import time
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import starmap

import numpy as np

from benchmarks import catalogue, peers
from benchmarks.cases import Case, magnitude_score_db
from benchmarks.common import decibels, milliseconds, print_table, running_server
from benchmarks.servers import server_of
from benchmarks.speed.peer import quickest_bart
from benchmarks.speed.streams import DESIGNS, Stream, make_stream
from benchmarks.speed.tuned import CAUSAL
from benchmarks.streaming import stream, timed_send, typical
from benchmarks.tuning import timed
from sblmri_service import Client

TURN = 20
"""Frames that one server gets before the other has its turn, so that the machine's drift falls on both."""
SCORED_EVERY = 3
OUR_PASSES = 3
SESSIONS = 8


def race(clients: list[Client], source: Stream) -> Iterator[tuple[float, float, float]]:
    """For each server: the median and 99th percentile of the frames after the first, and the NMSE of magnitudes."""
    sessions = [client.create_session(source.truth[0].shape, operator=source.operator) for client in clients]
    seconds = [[] for _ in sessions]
    for start in range(0, len(source.frames), TURN):
        for session, times in zip(sessions, seconds, strict=True):
            times += (timed_send(session, fields)[1] for fields in source.frames[start : start + TURN])
    for session, times in zip(sessions, seconds, strict=True):
        images = [session.image(frame) for frame in range(0, len(times), SCORED_EVERY)]
        yield *np.percentile(times[1:], [50, 99]), magnitude_score_db(images, np.stack(source.truth[::SCORED_EVERY]))
        session.delete()


def pace_table(options: Namespace) -> None:
    def row(name: str) -> list[str]:
        runs = list(race(clients, source := make_stream(options.data, DESIGNS[name], options.frames)))
        if not options.no_bart:
            seconds, iterations, score = quickest_bart(source)
            of_bart.append([name, milliseconds(seconds), iterations, decibels(score), f"{seconds / runs[0][0]:.0f}×"])
        cells = [cell for *times, score in runs for cell in (*map(milliseconds, times), decibels(score))]
        return [name, *cells, *(f"{theirs[0] / runs[0][0]:.2f}×" for theirs in runs[1:])]

    header, of_bart = ["Stream", "Median", "99th percentile", "NMSE"], []
    with ExitStack() as stack:
        clients = [stack.enter_context(server_of())[1]]
        if options.release:
            clients.append(stack.enter_context(server_of(options.release))[1])
            header += ["Release: median", "99th percentile", "NMSE", "Speed-up"]
        for design in map(
            DESIGNS.get, options.streams
        ):  # Whatever a server loads or compiles on first use is kept out of its times.
            list(race(clients, make_stream(options.data, design._replace(coils=min(2, design.coils)), 3)))
        print_table(header, map(row, options.streams))
    if of_bart:
        print_table(["Stream", "BART", "Its iterations", "Its NMSE", "Speed-up"], of_bart)


def sessions_table(options: Namespace) -> None:
    """Frames a second with eight senders at once, each of which waits for its result."""

    def rate(client: Client, source: Stream, frames: int) -> float:
        sessions = [client.create_session(source.truth[0].shape, operator=source.operator) for _ in range(SESSIONS)]

        def send(part: slice) -> None:
            list(senders.map(lambda session: [timed_send(session, each) for each in source.frames[part]], sessions))

        with ThreadPoolExecutor(SESSIONS) as senders:
            send(slice(0, 2))
            started = time.perf_counter()
            send(slice(2, frames))
            seconds = time.perf_counter() - started
        for session in sessions:
            session.delete()
        return SESSIONS * (frames - 2) / seconds

    def row(name: str) -> list[str]:
        source = make_stream(options.data, DESIGNS[name], frames := max(4, options.frames // 4))
        ours, *theirs = np.median([[rate(each, source, frames) for each in clients] for _ in range(OUR_PASSES)], axis=0)
        return [name, f"{ours:.0f}", *(cell for other in theirs for cell in (f"{other:.0f}", f"{ours / other:.2f}×"))]

    with ExitStack() as stack:
        clients = [stack.enter_context(server_of(each))[1] for each in (None, *filter(None, [options.release]))]
        header = ["Stream", f"Frames a second, {SESSIONS} sessions", *["Release", "Speed-up"] * bool(options.release)]
        print_table(header, map(row, options.streams))


def causal_table(options: Namespace) -> None:
    """The series of one coil. BART runs once, between sblmri's passes."""

    def row(name: str, case: Case) -> list[str]:
        ours = [stream(client, case).seconds[1:] for _ in range(OUR_PASSES)]
        images, seconds = timed(peers.bart_causal, case, CAUSAL[name])
        ours += (stream(client, case).seconds[1:] for _ in range(OUR_PASSES))
        (median, slowest), theirs = np.percentile(ours, [50, 99]), typical(seconds)
        times = map(milliseconds, (median, slowest, theirs))
        return [name, *times, str(CAUSAL[name][1]), decibels(case.score(images)), f"{theirs / median:.1f}×"]

    header = ["Case", "Median", "99th percentile", "`bart_causal`", "Its iterations", "Its NMSE", "Speed-up"]
    with running_server() as (_, client):
        print_table(header, starmap(row, catalogue.chosen(options, tuple(CAUSAL)).items()))
