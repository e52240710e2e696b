"""Long runs, memory and scaling, through HTTP, on k-space simulated from the heart series.

drift: the heartbeat repeats with new lines and new noise in every frame. memory: the server's peak resident size while
it reconstructs heart-8, above its size when idle. scaling: the same scene at 162×162 and 512×512, ten times the pixels.
"""

import itertools
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from scipy.ndimage import zoom

from benchmarks.cases import CASES, FIRST_FRACTION, cartesian_case, heart_series, random_lines, scene, with_noise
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
from sblmri.operators.fourier import to_kspace

STRETCHES = 5
SIDES = (162, 512)
FRACTIONS = {1: 0.30, 8: 0.15}
"""The share of the lines in a frame, by the count of coils."""


def resident_megabytes(pid: int) -> float:
    server = psutil.Process(pid)
    return sum(process.memory_info().rss for process in [server, *server.children(recursive=True)]) / 1e6


def endless_heart(data: Path, coils: int) -> Iterator[dict[str, np.ndarray]]:
    truth, maps, noise_std = scene(heart_series(data), coils)
    spectra, rng = to_kspace(truth[:, None] * maps), np.random.default_rng(2)
    for frame in itertools.count():
        phase = frame % len(truth)
        lines = np.flatnonzero(random_lines(rng, truth.shape[1], FRACTIONS[coils] if frame else FIRST_FRACTION))
        kspace = with_noise(rng, spectra[phase].take(lines, axis=1), noise_std)
        yield {"kspace": kspace, "lines": lines, "reference": truth[phase]}


def drift(data: Path, frames: int, coils: int) -> None:
    """With several coils the maps are estimated, so that their upkeep is part of the run."""
    scan, length = endless_heart(data, coils), frames // STRETCHES
    with running_server() as (server, client):
        first = next(scan)
        session = client.create_session(first["reference"].shape, operator="cartesian")
        timed_send(session, first)

        def row(stretch: int) -> list[str]:
            results, seconds = zip(*(timed_send(session, next(scan)) for _ in range(length)), strict=True)
            errors = [result["nmse"] for result in results]
            return [
                f"{stretch * length + 1} to {(stretch + 1) * length}",
                *(decibels(10 * np.log10(error)) for error in (np.mean(errors), max(errors))),
                *map(milliseconds, np.percentile(seconds, [50, 99])),
                f"{resident_megabytes(server.pid):.0f} MB",
            ]

        header = [f"Frames of heart-{coils}", "Mean NMSE", "Worst NMSE", "Median", "99th percentile", "Server's memory"]
        print_table(header, map(row, range(STRETCHES)))


def memory(data: Path) -> None:
    case = CASES["heart-8"](data)

    def row(give_maps: bool) -> list[str]:
        with running_server() as (server, client):
            # One tiny frame, so that the idle server has surely finished loading its compiled code.
            stream(client, cartesian_case(np.ones((1, 16, 16)), 1, FIRST_FRACTION))
            sizes, done = [resident_megabytes(server.pid)], threading.Event()

            def watch() -> None:
                while not done.wait(0.005):
                    sizes.append(resident_megabytes(server.pid))

            watcher = threading.Thread(target=watch)
            watcher.start()
            try:
                stream(client, case, give_maps=give_maps)
            finally:
                done.set()
                watcher.join()
        figures = (sizes[0], max(sizes), max(sizes) - sizes[0])
        return ["given" if give_maps else "estimated", *(f"{size:.0f} MB" for size in figures)]

    print_table(["Maps of heart-8", "Idle server", "Peak", "Above idle"], map(row, (True, False)))


def scaling(data: Path) -> None:
    series = heart_series(data)
    resized = [np.stack([zoom(image, side / len(image), order=1) for image in series]) for side in SIDES]
    with running_server() as (_, client):

        def row(coils: int) -> list[object]:
            small, large = (
                typical(stream(client, cartesian_case(images, coils, FRACTIONS[coils])).seconds) for images in resized
            )
            return [coils, milliseconds(small), milliseconds(large), f"{large / small:.1f}×"]

        print_table(["Coils", *(f"{side}×{side}" for side in SIDES), "Ratio"], map(row, FRACTIONS))


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--parts", ["drift", "memory", "scaling"])
    parser.add_argument("--frames", type=int, default=2000, help="the length of the drift run")
    parser.add_argument("--coils", type=int, choices=FRACTIONS, default=8, help="the coils of the drift run")
    options = parser.parse_args()
    print(hardware_line())
    if "drift" in options.parts:
        drift(options.data, options.frames, options.coils)
    if "memory" in options.parts:
        memory(options.data)
    if "scaling" in options.parts:
        scaling(options.data)


if __name__ == "__main__":
    main()
