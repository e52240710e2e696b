"""What the MRD way in costs.

Latency: readouts are sent at a scanner's pace, and the clock runs from a frame's last one to its image.
Round trip: the same frames through MRD and through HTTP, each sent after the image of the last has come back.
Reading: a file turned into frames, beside the `ismrmrd` package merely reading its acquisitions.
"""

import copy
import socket
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import argument_parser, hardware_line, milliseconds, print_table
from benchmarks.streaming import typical
from sblmri import Frame
from sblmri.data.series import MeasuredSeries, ReadOptions
from sblmri.io.mrd.file import read_mrd
from sblmri.io.mrd.library import ismrmrd
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.undersampling import draw_lines
from sblmri_service import Client
from tests.support import scans
from tests.support.scanner import Link, mrd_server
from tests.support.server import Server


def make_scan(side: int, coils: int, count: int) -> tuple[str, list[list[Any]]]:
    """The phantom with a 2× oversampled readout: 60% of the lines, then 30% a frame."""
    rng, encoded, frames = np.random.default_rng(0), (side, 2 * side), []
    for t, image in enumerate(beating_heart((side, side), count)):
        kspace = scans.kspace_of(image, coils, encoded)
        kspace += 0.003 * (rng.standard_normal(kspace.shape) + 1j * rng.standard_normal(kspace.shape))
        lines = draw_lines(rng, side, 0.3 if t else 0.6)
        frames.append(scans.readouts(kspace, lines, last="LAST_IN_SLICE", repetition=t))
    return scans.header((side, side), encoded, average=0), frames


def frames_of(path: Path) -> Iterator[Frame]:
    (series,) = read_mrd(path, ReadOptions())
    assert isinstance(series, MeasuredSeries)
    return series.frames()


def timed(action: Callable[[Any], object], items: Iterable[Any]) -> np.ndarray:
    seconds = []
    for item in items:
        started = time.perf_counter()
        action(item)
        seconds.append(time.perf_counter() - started)
    return np.array(seconds)


def scanner_latency(server: Server, xml: str, frames: list[list[Any]], tr_seconds: float) -> np.ndarray:
    """For each frame, the seconds from the sending of its last readout to the arrival of its whole image."""
    messages, sent = [[scans.messages(line) for line in frame] for frame in frames], []
    with Link(server) as link, ThreadPoolExecutor(1) as reader:
        link.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        arrivals = reader.submit(lambda: [(time.perf_counter(), reply) for reply in link.replies])
        link.send(scans.opening(xml))
        due = time.perf_counter()
        for frame in messages:
            for message in frame:
                time.sleep(max(0, (due := due + tr_seconds) - time.perf_counter()))
                last = time.perf_counter()
                link.send(message)
            sent.append(last)
        link.send(scans.CLOSE)
        times, replies = zip(*arrivals.result(), strict=True)
    if texts := [reply for reply in replies if isinstance(reply, str)]:
        raise RuntimeError(texts[0])
    return np.subtract(times, sent)


def print_latencies(server: Server, client: Client, xml: str, frames: list[list[Any]], tr_seconds: float) -> None:
    unflagged = [[*frame[:-1], copy.deepcopy(frame[-1])] for frame in frames]
    for frame in unflagged:
        frame[-1].clear_all_flags()
    scanner_latency(server, xml, frames[:3], tr_seconds)  # The solver loads.
    rows = []
    for label, lines in (("`ACQ_LAST_IN_SLICE`", frames), ("The next frame's first readout", unflagged)):
        known = {session["id"] for session in server.http.get("/v1/sessions").json()["sessions"]}
        seconds = scanner_latency(server, xml, lines, tr_seconds)
        (new,) = {session["id"] for session in server.http.get("/v1/sessions").json()["sessions"]} - known
        solving = typical(np.array([result["seconds"] for result in client.session(new).results()]))
        figures = (typical(seconds), float(np.percentile(seconds[1:], 95)), seconds[0], solving)
        rows.append((label, *map(milliseconds, figures), f"{typical(seconds) / solving:.1f}"))
    print_table(["A frame ends with", "Median", "95th percentile", "First frame", "Solver alone", "Ratio"], rows)


def round_trips(server: Server, client: Client, xml: str, frames: list[list[Any]], file: Path) -> tuple[float, float]:
    with Link(server) as link:
        link.send(scans.opening(xml))
        by_mrd = timed(lambda data: (link.send(data), next(link.replies)), [scans.messages(*f) for f in frames])
    (series,) = read_mrd(file, ReadOptions())
    session = client.create_session(series.shape, operator="cartesian")
    by_http = timed(lambda frame: session.image(session.send(frame)["index"]), list(frames_of(file)))
    return typical(by_mrd), typical(by_http)


def read_by_package(path: Path) -> None:
    if path.suffix == ".h5":
        with ismrmrd.File(str(path), "r") as file:
            list(file["dataset"].acquisitions[:])
    else:
        with path.open("rb") as file:
            file.seek(2 + 1024 + 2)  # Its parser rejects the NUL that ends the header.
            file.seek(int.from_bytes(file.read(4), "little"), 1)
            list(ismrmrd.ProtocolDeserializer(file).deserialize())


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--coils", type=int, default=8)
    parser.add_argument("--frames", type=int, default=40)
    parser.add_argument("--tr-ms", type=float, default=2.5, help="the time between two readouts")
    arguments = parser.parse_args()
    xml, frames = make_scan(arguments.side, arguments.coils, arguments.frames)
    lines = [line for frame in frames for line in frame]
    with tempfile.TemporaryDirectory() as name:
        table, stream = scans.write_hdf5(Path(name, "scan.h5"), xml, lines), Path(name, "scan.mrd")
        stream.write_bytes(scans.stream(xml, lines))
        with mrd_server(Path(name, "store")) as server, Client(server.url) as client:
            print_latencies(server, client, xml, frames, arguments.tr_ms / 1000)
            rows = [("Frame sent to image received", "HTTP", *round_trips(server, client, xml, frames, stream))]
        for label, path in (("HDF5 file to frames", table), ("Stream file to frames", stream)):
            ours, peer = (min(timed(read, [path] * 3)) for read in (lambda p: list(frames_of(p)), read_by_package))
            rows.append((label, "`ismrmrd`, reading only", ours / len(frames), peer / len(frames)))
    print_table(
        ["A frame", "MRD", "Beside", "Its time", "Ratio"],
        [(what, milliseconds(a), peer, milliseconds(b), f"{a / b:.2f}") for what, peer, a, b in rows],
    )
    print(hardware_line())


if __name__ == "__main__":
    main()
