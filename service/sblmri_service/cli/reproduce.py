"""sblmri reproduce."""

import itertools
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from sblmri import InvalidInputError
from sblmri.data.errors import import_extra
from sblmri_service.cli.flags import flag
from sblmri_service.cli.report import progress, say

PHANTOM_FRAMES = 6


def reproduce(
    numbers: Annotated[list[int] | None, typer.Argument(metavar="[N...]", help="Experiments, 1 to 7 (all).")] = None,
    output: Annotated[Path, flag("The folder to write to (reproduced).", "DIR", "--output", "-o")] = Path("reproduced"),
    runs: Annotated[int | None, flag("Runs of each (50; 1 and 2 for 6 and 7). The paper made 1000.", "R")] = None,
    seed: Annotated[int, flag("The seed of every random number (0).", "S")] = 0,
    images: Annotated[Path | None, flag("The image series of 6 and 7 (the phantom).", "PATH")] = None,
    variable: Annotated[str | None, flag("The array to read, where --images holds several.", "NAME")] = None,
    axes: Annotated[str | None, flag("That array's axes in order, such as y,x,frame.", "NAMES")] = None,
    frames: Annotated[int | None, flag(f"Use the first N frames (all; {PHANTOM_FRAMES} of the phantom).", "N")] = None,
    as_printed: Annotated[bool, flag("Run 1 to 5 with the printed equations.", None, "--as-printed")] = False,
    jobs: Annotated[int | None, flag("Processes (one for each core).", "N")] = None,
) -> None:
    """Run the paper's experiments, and write a plot and a CSV file for each."""
    import numpy as np

    from sblmri.paper.experiments import EXPERIMENTS, Conditions
    from sblmri.paper.report import summarise
    from sblmri.paper.runner import scores, workers
    from sblmri.paper.trials import METHODS
    from sblmri.solvers.cores import usable_cores

    for name, value, least in (("--runs", runs, 1), ("--seed", seed, 0), ("--frames", frames, 1), ("--jobs", jobs, 1)):
        if value is not None and value < least:
            raise InvalidInputError(name, f"{least} or more", str(value))
    for number in numbers or ():
        if number not in EXPERIMENTS:
            raise InvalidInputError("N", f"an experiment from 1 to {len(EXPERIMENTS)}", str(number))
    chosen = [EXPERIMENTS[number] for number in dict.fromkeys(numbers or EXPERIMENTS)]
    import_extra("matplotlib", "paper")
    if any(experiment.noisy for experiment in chosen):
        import_extra("clarabel", "paper")
    uses_images = [experiment.uses_images for experiment in chosen]
    for name, is_idle, scope in (
        ("--images", images and not any(uses_images), "experiments 6 and 7"),
        ("--frames", frames and not any(uses_images), "experiments 6 and 7"),
        ("--as-printed", as_printed and all(uses_images), "experiments 1 to 5"),
        ("--variable", variable and not images, "--images"),
        ("--axes", axes and not images, "--images"),
    ):
        if is_idle:
            say(f"warning: {name} changes nothing here: it applies to {scope}", sys.stderr)
    needs_images = images is not None or any(uses_images)
    conditions = Conditions(seed, _read(images, variable, axes, frames) if needs_images else None, as_printed)
    output.mkdir(parents=True, exist_ok=True)

    with workers(jobs or usable_cores()) as pool:
        for experiment in chosen:
            count = runs or experiment.quick_runs
            say(f"experiment {experiment.number}: {experiment.title}, {count} run{'s' * (count > 1)}", sys.stderr)
            rows = []
            with progress(f"experiment {experiment.number}", count * len(METHODS)) as advance:
                for row in scores(experiment.number, conditions, count, pool):
                    rows.append(row)
                    advance()
            found = np.array(rows)
            summarise(experiment, experiment.x_values(conditions), found.reshape(count, len(METHODS), -1)).write(output)
            say(f"wrote {output / f'experiment-{experiment.number}'}.csv and .png")


def _read(path: Path | None, variable: str | None, axes: str | None, frames: int | None) -> Any:
    from sblmri.data.series import ImageSeries, ReadOptions
    from sblmri.io import read
    from sblmri.paper.imaging import SHAPE, prepare
    from sblmri.simulation.phantom import paper_series

    if path is None:
        return prepare(paper_series(SHAPE, frames or PHANTOM_FRAMES))
    series = read(path, ReadOptions(variable=variable, axes=axes, domain="image"))[0]
    if not isinstance(series, ImageSeries):
        raise InvalidInputError("--images", "an image series", series.understood)
    say(f"{path.absolute().name}: {series.understood}" + f"; using {series.label}" * bool(series.label))
    return prepare(itertools.islice(series.images(), frames))
