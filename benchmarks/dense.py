"""The paper's protocol through HTTP: sparsified series, m₀ = 0.6n and then 0.3n, beside the printed equations.

python -m benchmarks.dense --data DIR
"""

import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import heart_series
from benchmarks.common import (
    add_choices,
    argument_parser,
    decibels,
    hardware_line,
    milliseconds,
    print_table,
    running_server,
)
from benchmarks.streaming import timed_send, typical
from sblmri import Settings, State, nmse, parse_frame, step
from sblmri.data.measurements import gaussian_blocks, gaussian_matrix
from sblmri.operators.wavelets import WaveletTransform, largest_holding, sparsify
from sblmri.simulation.undersampling import shrink
from sblmri.solvers.dense.reference import solve_as_printed
from sblmri_service import Client

SUCCESS_NMSE = 1e-6
TURNS = 9
"""A series has one first frame, so it is solved several times, by each side in turn."""


class Run(NamedTuple):
    """Each frame's result, its NMSE worked out here from the downloaded image, and its seconds at the client."""

    results: list[dict[str, Any]]
    errors: np.ndarray
    seconds: np.ndarray


def prepared(series: np.ndarray, side: int, sparsified: bool = True) -> np.ndarray:
    images = np.stack([shrink(image.astype(float), (side, side)) for image in series])
    images = sparsify(images) if sparsified else images
    return images / images.max()


def speech_series(data: Path) -> np.ndarray:
    return np.load(data / "speech-rtmri" / "velar_ejective_96.npy")


def measure(images: np.ndarray, index: int) -> np.ndarray:
    """Frame `index`'s y, whose seed is that index."""
    count = Settings(images.shape[1:]).advised_measurements[min(index, 1)]
    return np.concatenate([block @ images[index].ravel() for block in gaussian_blocks(index, count, images[0].size)])


def stream(client: Client, images: np.ndarray, method: str = "sa-sbl-sl") -> Run:
    session = client.create_session(images.shape[1:], method=method)
    sent = [timed_send(session, {"y": measure(images, t), "seed": np.array(t)}) for t in range(len(images))]
    errors = [nmse(session.image(t), image) for t, image in enumerate(images)]
    session.delete()
    return Run([result for result, _ in sent], np.array(errors), np.array([seconds for _, seconds in sent]))


def printed(images: np.ndarray) -> Iterator[tuple[float, float | None, int]]:
    """Seconds, NMSE and rounds for each frame. Only the solve is timed, and BLAS may use every core."""
    transform = WaveletTransform(images.shape[1:])
    prior = np.zeros(images[0].size, bool)
    for index, image in enumerate(images):
        y = measure(images, index)
        matrix = gaussian_matrix(index, len(y), image.size)
        atoms = transform.forward(matrix.reshape(-1, *image.shape)).reshape(matrix.shape)
        started = time.perf_counter()
        solution = solve_as_printed(atoms, y, prior, "sa-sbl-sl" if index else "sbl")
        seconds, prior = time.perf_counter() - started, solution.support
        yield seconds, nmse(transform.inverse(solution.mean.reshape(image.shape)), image), solution.iterations


def accuracy_rows(client: Client, data: Path, frames: int | None) -> Iterator[list[object]]:
    for name, series in (("speech", speech_series(data)), ("heart", heart_series(data))):
        images = prepared(series[:frames], 32)
        sizes = [largest_holding(x, 1 - 1e-12).sum() for x in WaveletTransform((32, 32)).forward(images)]
        for method in ("sa-sbl-sl", "sbl"):
            results, errors, _ = stream(client, images, method)
            estimated = np.median([result["estimated_nmse"] for result in results[1:]])
            yield [
                *(name, f"{min(sizes)} to {max(sizes)}", method),
                f"{np.sum(errors <= SUCCESS_NMSE)} of {len(errors)}",
                *(f"{error:.0e}" for error in (errors[0], np.median(errors[1:]), errors.max(), estimated)),
                sum(bool(result["warnings"]) for result in results),
            ]


def speed_rows(client: Client, images: np.ndarray, printed_frames: int) -> Iterator[list[object]]:
    run, later = stream(client, images), list(printed(images[:printed_frames]))[1:]
    starts, first = zip(
        *((stream(client, images[:1]).seconds[0], next(printed(images))) for _ in range(TURNS)), strict=True
    )
    for name, ours, theirs in (("first", np.median(starts), first), ("later", typical(run.seconds), later)):
        seconds, error, rounds = np.median(np.array(theirs), axis=0)
        yield [name, milliseconds(ours), f"{seconds:.1f} s", f"{seconds / ours:.1f}×", f"{rounds:.0f}", f"{error:.0e}"]


def large_row(series: np.ndarray, side: int, sparsified: bool) -> list[object]:
    with running_server() as (server, client):
        _, errors, seconds = stream(client, prepared(series, side, sparsified))
        status = Path(f"/proc/{server.pid}/status").read_text()
    peak = int(status.partition("VmHWM:")[2].split()[0]) / 1024
    name, times = f"{side}×{side}" + ", sparsified" * sparsified, (f"{s:.1f} s" for s in (seconds[0], typical(seconds)))
    return [name, len(errors), f"{errors.max():.0e}", *times, f"{peak:.0f} MiB"]


def solver_rows(images: np.ndarray) -> Iterator[list[object]]:
    """The same frames by message passing and, sent with their matrix, by factorisation. In processor time."""
    states = [State(Settings(images.shape[1:], operator)) for operator in ("gaussian", "matrix")]
    for index, image in enumerate(images):
        y, errors, seconds = measure(images, index), [], []
        for which, fields in enumerate(({"seed": index}, {"matrix": gaussian_matrix(index, len(y), image.size)})):
            frame, began = parse_frame(states[which].settings, fields | {"y": y}), time.process_time()
            states[which], result = step(states[which], frame.measurements)
            seconds.append(time.process_time() - began)
            errors.append(decibels(10 * np.log10(nmse(result.image, image))))
        yield [
            index,
            *(f"{e}, {s:.1f} s" for e, s in zip(errors, seconds, strict=True)),
            f"{seconds[1] / seconds[0]:.0f}×",
        ]


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--parts", ("accuracy", "speed", "large", "solvers"))
    parser.add_argument("--frames", type=int, help="use only the first frames, at least 2 (default: all)")
    parser.add_argument("--printed-frames", type=int, default=3, help="frames for the printed equations, at least 2")
    parser.add_argument("--large-frames", type=int, default=3, help="frames of the large images, at least 2")
    arguments = parser.parse_args()
    speech = speech_series(arguments.data)[: arguments.frames]
    print(hardware_line())
    with running_server() as (_, client):
        if "accuracy" in arguments.parts:
            header = ["Series", "Support", "Method", "Frames ≤ 1e-6", "First NMSE", "Later (median)", "Worst"]
            rows = accuracy_rows(client, arguments.data, arguments.frames)
            print_table([*header, "Estimated (median)", "Warned"], rows)
        if "speed" in arguments.parts:
            header = ["Median frame", "Through HTTP", "Printed equations", "Ratio", "Their rounds", "Their NMSE"]
            print_table(header, speed_rows(client, prepared(speech, 32), arguments.printed_frames))
    if "large" in arguments.parts:
        rows = (large_row(speech[: arguments.large_frames], *kind) for kind in product((64, 128), (True, False)))
        print_table(["Speech", "Frames", "Worst NMSE", "First frame", "Later (median)", "Server's peak memory"], rows)
    if "solvers" in arguments.parts:
        header = ["Frame of 64×64, not sparsified", "Message passing", "Factorisation", "Speed-up"]
        print_table(header, solver_rows(prepared(speech[:2], 64, sparsified=False)))


if __name__ == "__main__":
    main()
