"""sblmri simulate."""

from pathlib import Path
from typing import Annotated

import typer

from sblmri.data.file_errors import FileError
from sblmri_service.cli.flags import FileFlags, KspaceFlags, SimulationFlags, flag, with_groups
from sblmri_service.cli.report import counted, progress, say


@with_groups
def simulate(
    source: Annotated[Path, typer.Argument(metavar="IMAGES", help="An image series, or fully sampled k-space.")],
    output: Annotated[Path, flag("The .npz file to write.", "OUTPUT.npz", "--output", "-o")],
    *,
    simulation: SimulationFlags,
    file: FileFlags,
) -> None:
    """Undersample an image series, keeping it as the reference."""
    from sblmri.io.simulated import write_measurements
    from sblmri.io.writing import check_free, numbered
    from sblmri_service.cli.inputs import open_input
    from sblmri_service.cli.outputs import checked_target, inputs_of, staged

    if output.suffix.lower() != ".npz" or output.is_dir():
        raise FileError(f"{output.name}: expected an output file that ends in .npz")
    output = checked_target(output, inputs_of([source]))
    found = open_input(source, file, KspaceFlags(), simulation, always_simulate=True)
    written = []
    with staged(output.parent) as folder:
        for index, series in enumerate(found):
            check_free(path := numbered(output, index))
            with progress(series.label or "simulating", series.count) as advance:
                frames = counted(series.frames(), advance)
                count = write_measurements(folder / path.name, frames, series.shape, series.geometry)
            if not count:
                raise FileError(f"{source.name}: holds no frames")
            written.append(f"wrote {path}: {count} frame{'s' * (count > 1)}" + f", {series.label}" * bool(series.label))
    for line in written:
        say(line)
