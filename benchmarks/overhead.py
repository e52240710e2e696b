"""What the service adds to a frame's solve: HTTP both ways, the checks, the fsync, the worker, and the stored result.

Phantom frames go one at a time through the Python client to real servers, whose solver only sleeps. The added time is a
frame's round trip less its time in the solver. The servers take turns, so that the machine's drift falls on all.

With --shortcuts, each hand-written shortcut on the way is taken out in turn, for the plain way that it replaces.
"""

import io
import itertools
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from benchmarks.common import add_choices, argument_parser, hardware_line, milliseconds, print_table
from benchmarks.loads import folder_bytes
from benchmarks.servers import RESTING_SOLVER, server_of
from sblmri.simulation.phantom import FRAME_SECONDS, beating_heart
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service import Client
from sblmri_service.client import session as client_session

DISTINCT_FRAMES, TURN = 12, 20
STREAMS = {
    "96×96, 1 coil": (96, Undersampling(coils=1), ("kspace", "lines")),
    "256×256, 8 coils, with a reference": (256, Undersampling(coils=8), ("kspace", "lines", "reference")),
    "256×256, 32 coils": (256, Undersampling(coils=32, fraction=0.2), ("kspace", "lines")),
}


def savez(arrays: dict[str, np.ndarray]) -> list[memoryview]:
    np.savez(body := io.BytesIO(), **arrays)
    return [body.getbuffer()]


class Variant(NamedTuple):
    """A server with this planted in it, and a client within `patch`."""

    plant: str = ""
    patch: Callable[[Client], Any] = nullcontext
    checkout: Path | None = None


def _planted(module: str, change: str) -> Variant:
    return Variant(f"import {module} as module; {change}")


WITHOUT = {
    "reading a body in place": _planted("sblmri_service.http.bodies", "module.PROTOCOL = None"),
    "parsing an .npz in place": _planted("sblmri.io.npy", "module._plain_members = lambda *_: None"),
    "parsing on the event loop": _planted("sblmri_service.http.frame_body", "module.QUICK_BYTES = 0"),
    "shared memory": _planted("sblmri.reconstruction.processes", "module._shared_memory = list"),
    "the reply before the commit": _planted("sblmri_service.store.receipt", "module.LARGEST_BYTES = 0"),
    "direct writes": _planted("sblmri_service.store.bulk", "module.BulkFile._write_directly = lambda *_: False"),
    "the client's .npz in parts": Variant(patch=lambda _: mock.patch.object(client_session, "encode_npz", savez)),
    "the client's own connection": Variant(patch=lambda client: mock.patch.object(client._connection, "_direct", None)),
}


def measure(side: int, frames: list[dict], variants: list[Variant], count: int, interval: float) -> Iterator[tuple]:
    """For each variant: every frame's added seconds; and for one frame, the CPU seconds of both ends and the bytes."""
    with ExitStack() as stack:
        runs = []
        for variant in variants:
            server, client = stack.enter_context(server_of(variant.checkout, RESTING_SOLVER + variant.plant))
            session = client.create_session((side, side), operator="cartesian")
            for fields in frames:
                session.send(**fields)
            runs.append((variant, server, client, session, [], np.zeros(3)))
        for _ in range(turns := -(-count // TURN)):
            for variant, server, client, session, added, spent in runs:
                spent -= server.cpu_seconds(), 0, folder_bytes(server.data_dir)
                began, own = time.perf_counter(), time.process_time()
                with variant.patch(client):
                    for index, fields in enumerate(itertools.islice(itertools.cycle(frames[1:]), TURN)):
                        time.sleep(max(0, began + index * interval - time.perf_counter()))
                        started = time.perf_counter()
                        solving = session.send(**fields)["seconds"]
                        added.append(time.perf_counter() - started - solving)
                own = time.process_time() - own
                spent += server.cpu_seconds(), own, folder_bytes(server.data_dir)
        yield from ((added, *spent / (turns * TURN)) for *_, added, spent in runs)


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    add_choices(parser, "--streams", STREAMS)
    parser.add_argument("--frames", type=int, default=300, help="for each row")
    parser.add_argument("--release", type=Path, help="another checkout, whose server is measured too")
    parser.add_argument("--shortcuts", action="store_true", help="also take out each shortcut")
    parser.add_argument("--back-to-back", action="store_true", help="and not at a scanner's pace")
    options = parser.parse_args()
    variants = {"this": Variant()} | ({"release": Variant(checkout=options.release)} if options.release else {})
    variants |= {f"without {name}": variant for name, variant in WITHOUT.items() if options.shortcuts}
    print(hardware_line())

    def rows() -> Iterator[list[str]]:
        for name in options.streams:
            side, plan, sent = STREAMS[name]
            simulated = [frame.fields() for frame in simulate(beating_heart((side, side), DISTINCT_FRAMES), plan)]
            frames = [simulated[0], *({field: fields[field] for field in sent} for fields in simulated[1:])]
            interval = 0 if options.back_to_back else FRAME_SECONDS
            found = list(measure(side, frames, list(variants.values()), options.frames, interval))
            for label, (added, *spent, stored) in zip(variants, found, strict=True):
                ratio, times = np.median(added) / np.median(found[0][0]), [*np.percentile(added, [50, 99]), *spent]
                yield [
                    name,
                    label,
                    f"{ratio:.2f}×",
                    *map(milliseconds, times),
                    f"{stored * 3600 / FRAME_SECONDS / 1e9:.0f} GB",
                ]

    costs = ["Ratio", "Added", "99th percentile", "Server's CPU", "Client's CPU", "An hour's scan"]
    print_table(["Frame", "Server", *costs], rows())


if __name__ == "__main__":
    main()
