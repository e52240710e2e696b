"""The page in Chromium: does it slow the demo, does it keep up, what does it cost, and does a long session slow it?

The second and last tables measure the page and not the solver, so there the server's solver is replaced by an inverse
FFT, which no machine is too slow for. Frames are simulated from the phantom. Needs chromium on the PATH.
"""

import itertools
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import httpx
import numpy as np
import psutil

from benchmarks.common import add_choices, argument_parser, hardware_line, milliseconds, print_table
from sblmri import Frame
from sblmri.simulation.phantom import beating_heart
from sblmri.simulation.undersampling import Undersampling, simulate
from sblmri_service import Client
from tests.support.browser import chromium
from tests.support.server import Server, wait_until

RATE = 30
DEFAULT_LAYERS = ["image", "zero-filled", "error", "mask", "support"]

INSTANT_SOLVER = """
import numpy as np, scipy.fft, sblmri.solvers.kspace_step as module
from sblmri import Result
def instant(settings, saved, measurements, *_):
    kspace = np.zeros(settings.shape, np.complex64)
    kspace[measurements.lines] = measurements.kspace[0]
    image = scipy.fft.fftshift(scipy.fft.ifft2(kspace, norm="ortho"))
    size = abs(image)
    support = (1e4 * size).astype(np.int32).astype(np.uint8) & 3
    result = Result(image, size, support, "sbl", int(support.sum()), 1, True, float(size.mean()), 0.0)
    return module.KspaceState.of(settings, saved), result
module.kspace_step, module.prepare_ahead = instant, lambda *_: None
"""

RECORD_DRAWING = """() => {
    const view = document.querySelector(".session");
    window.drawn = [];
    const note = () => {
        const frame = Number(view.dataset.frame);
        if (frame !== drawn.at(-1)?.[0]) drawn.push([frame, Date.now() / 1000]);
    };
    new MutationObserver(note).observe(view, { attributeFilter: ["data-frame"] });
}"""

TIME_A_KEY = """key => new Promise(resolve => {
    const view = document.querySelector(".session"), before = view.dataset.frame, start = performance.now();
    const check = () =>
        view.dataset.frame === before ? requestAnimationFrame(check) : resolve(performance.now() - start);
    document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
    check();
})"""


def heartbeat(side: int, coils: int) -> Iterator[Frame]:
    """One simulated heartbeat, over and over, made beforehand so that making it takes nothing from the measurement."""
    first, *later = simulate(beating_heart((side, side), 25), Undersampling(coils=coils))
    return itertools.chain([first], itertools.cycle(later))


@contextmanager
def session_on_new_server(side: int, plant: str = "") -> Iterator[tuple[Server, Any]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Server(folder, plant=plant) as server,
        Client(server.url) as client,
    ):
        yield server, client.create_session((side, side), operator="cartesian")


@contextmanager
def opened(browser: Any, server: Server, session_id: str) -> Iterator[Any]:
    with browser.new_context(viewport={"width": 1440, "height": 900}) as context:
        context.set_default_timeout(120_000)
        page = context.new_page()
        page.goto(f"{server.url}/#/sessions/{session_id}")
        page.wait_for_selector(".session:not([data-frame='-1'])[data-frame]")
        yield page


def stream(session: Any, frames: Iterator[Frame], count: int, rate: float) -> np.ndarray:
    """Rows of (index, time sent, time of the result)."""
    rows, start = [], time.time()
    for number, frame in enumerate(itertools.islice(frames, count)):
        time.sleep(max(0, start + number / rate - time.time()))
        sent = time.time()
        rows.append((session.send(frame)["index"], sent, time.time()))
    return np.array(rows)


def browser_seconds() -> float:
    processes = [each for each in psutil.Process().children(recursive=True) if "chrom" in each.name()]
    return sum(sum(each.cpu_times()[:2]) for each in processes)


def demo_pace(browser: Any, frames: int = 200) -> Iterator[list[str]]:
    """The start page's demo on a new server for each row, once its cold start is over."""
    for label, watched in [("nobody", False), ("Chromium", True)]:
        with tempfile.TemporaryDirectory() as folder, Server(folder) as server, ExitStack() as stack:
            http = stack.enter_context(httpx.Client(base_url=server.url, timeout=600, trust_env=False))
            session_id = http.post("/v1/internal/demo").raise_for_status().json()["id"]
            path = f"/v1/sessions/{session_id}"
            page = stack.enter_context(opened(browser, server, session_id)) if watched else None
            wait_until(lambda http=http, path=path: http.get(path).json()["finished"] >= 30, 600)
            if page:
                page.evaluate(RECORD_DRAWING)
            first, start, spent = http.get(path).json()["finished"], time.monotonic(), browser_seconds()
            while (last := http.get(path).json()["finished"]) < first + frames:
                time.sleep(0.5)
            seconds, spent = time.monotonic() - start, browser_seconds() - spent
            drawn = page.evaluate("drawn.length") if page else 0
            results = http.get(f"{path}/frames", params={"offset": first, "limit": last - first}).json()["frames"]
        # The demo keeps its pace on any machine, if need be by solving frames together.
        alone = np.mean([result["solved_with"] is None and result["effort"] is None for result in results])
        drawing = [f"{drawn / seconds:.1f}", milliseconds(spent / drawn)] if drawn else ["", ""]
        yield [label, f"{(last - first) / seconds:.1f}", f"{alone:.0%}", *drawing]


def keeping_up(browser: Any, seconds: float) -> Iterator[list[str]]:
    """A result's delay runs until it, or a later frame, is drawn."""
    for label, slowdown, keys in [
        ("default", 1, ""),
        ("all pictures, M-mode, region", 1, "245mr"),
        ("default, browser 6× slower", 6, ""),
    ]:
        frames = heartbeat(256, 8)
        with session_on_new_server(256, INSTANT_SOLVER) as (server, session):
            session.send(next(frames))
            with opened(browser, server, session.id) as page:
                page.keyboard.type(keys)
                page.context.new_cdp_session(page).send("Emulation.setCPUThrottlingRate", {"rate": slowdown})
                page.evaluate(RECORD_DRAWING)
                index, sent, done = stream(session, frames, round(RATE * seconds), RATE).T
                page.wait_for_selector(f"[data-frame='{index[-1]:.0f}']")
                drawn, when = np.array(page.evaluate("drawn")).T
        delay, span = when[np.searchsorted(drawn, index)] - done, done[-1] - sent[0]
        delays = [np.median(delay[: len(delay) // 3]), np.median(delay[-len(delay) // 3 :]), np.percentile(delay, 99)]
        yield [label, f"{len(index) / span:.1f}", f"{len(drawn) / span:.1f}", *map(milliseconds, delays)]


@contextmanager
def remote_viewers(server: Server, session: Any, count: int) -> Iterator[None]:
    """The requests of open pages without their drawing, as from browsers on other machines."""
    stop = threading.Event()

    def watch() -> None:
        with httpx.Client(base_url=server.url, timeout=120, trust_env=False) as http:
            start = http.get(f"/v1/sessions/{session.id}").json()["finished"]
            with http.stream("GET", f"/v1/sessions/{session.id}/events", params={"start": start}) as events:
                for text in events.iter_text():
                    if stop.is_set():
                        return
                    if ids := [line[4:] for line in text.splitlines() if line.startswith("id: ")]:
                        path = f"/v1/internal/sessions/{session.id}/frames/{ids[-1]}"
                        http.get(path, params={"layer": DEFAULT_LAYERS}).raise_for_status()

    with ThreadPoolExecutor(max(count, 1)) as threads:
        watchers = [threads.submit(watch) for _ in range(count)]
        try:
            yield
        finally:
            stop.set()
    for watcher in watchers:
        watcher.result()


def cost_to_the_server(browser: Any, count: int, rounds: int = 3) -> Iterator[list[str]]:
    """The real solver, fed as fast as it goes. The cases take turns, so that drift falls on all alike."""
    frames = heartbeat(256, 8)
    with session_on_new_server(256) as (server, session):
        stream(session, frames, 5, np.inf)
        cases = {
            "nobody": lambda: remote_viewers(server, session, 0),
            "one page's requests": lambda: remote_viewers(server, session, 1),
            "Chromium on the server's cores": lambda: opened(browser, server, session.id),
        }
        times: dict[str, list[float]] = {label: [] for label in cases}
        for _, (label, watching) in itertools.product(range(rounds), cases.items()):
            with watching():
                _, sent, done = stream(session, frames, count // rounds, np.inf).T
            times[label].extend(done - sent)
    for label, seconds in times.items():
        yield [label, milliseconds(np.median(seconds)), f"{np.median(seconds) / np.median(times['nobody']):.2f}×"]


def long_session(browser: Any, count: int) -> Iterator[list[str]]:
    """One page watches throughout. Memory is its JavaScript heap and array buffers, after a collection."""
    frames = heartbeat(64, 1)
    with session_on_new_server(64, INSTANT_SOLVER) as (server, session):
        session.send(next(frames))
        with opened(browser, server, session.id) as page:
            tools, total = page.context.new_cdp_session(page), 1
            for length in (count // 100, count // 2, count):
                page.keyboard.press("f")
                stream(session, frames, length - total, 10 * RATE)
                total = length
                page.wait_for_selector(f"[data-frame='{total - 1}']")
                tools.send("HeapProfiler.collectGarbage")
                heap = tools.send("Runtime.getHeapUsage")
                key = np.median([page.evaluate(TIME_A_KEY, "ArrowLeft") for _ in range(21)]) / 1000
                start = time.monotonic()
                with opened(browser, server, session.id) as fresh:
                    first = time.monotonic() - start
                    fresh.wait_for_selector(f"[data-received='{min(total, 100_000)}']")
                    whole = time.monotonic() - start
                memory = f"{(heap['usedSize'] + heap['backingStorageSize']) / 1e6:.0f} MB"
                yield [f"{total:,}", memory, *map(milliseconds, (key, first, whole))]


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--seconds", type=float, default=15, help="of streaming at 30 frames a second, for each row")
    parser.add_argument("--solved", type=int, default=120, help="frames for each row with the real solver")
    parser.add_argument("--frames", type=int, default=10_000, help="in the long session")
    add_choices(parser, "--tables", ("demo", "keeping-up", "cost", "long"))
    arguments = parser.parse_args()
    print(hardware_line())
    delays = ["Delay, first third", "Delay, last third", "Delay, 99th percentile"]
    with chromium() as browser:
        tables = {
            "demo": (
                [
                    "Watching",
                    "Demo's frames/s",
                    "Solved alone, at full effort",
                    "Frames/s drawn",
                    "Browser's CPU for each",
                ],
                demo_pace(browser),
            ),
            "keeping-up": (
                ["View", "Frames/s arriving", "Frames/s drawn", *delays],
                keeping_up(browser, arguments.seconds),
            ),
            "cost": (["Watching", "Median frame through HTTP", "Ratio"], cost_to_the_server(browser, arguments.solved)),
            "long": (
                ["Frames", "Page's memory", "Arrow key to picture", "New page: image", "New page: whole charts"],
                long_session(browser, arguments.frames),
            ),
        }
        for name in arguments.tables:
            print_table(*tables[name])


if __name__ == "__main__":
    main()
