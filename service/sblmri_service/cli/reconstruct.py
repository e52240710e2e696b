"""sblmri reconstruct."""

import time
from pathlib import Path
from typing import Annotated

from sblmri import Settings, SolverError, State, step
from sblmri.data.scoring import score
from sblmri_service.cli.flags import (
    OUTPUT_HELP,
    FileFlags,
    KspaceFlags,
    SimulationFlags,
    SolverFlags,
    Source,
    StdPath,
    flag,
    given,
    with_groups,
)
from sblmri_service.cli.report import Summary, progress


@with_groups
def reconstruct(
    source: Source,
    output: Annotated[Path, flag(OUTPUT_HELP, "OUTPUT", "--output", "-o")],
    *,
    std: StdPath = None,
    file: FileFlags,
    kspace: KspaceFlags,
    simulation: SimulationFlags,
    solver: SolverFlags,
) -> None:
    """Reconstruct a file, with no server.

    Images are undersampled first, as by `sblmri simulate`, and serve as the reference.
    """
    from sblmri_service.cli.inputs import open_input
    from sblmri_service.cli.outputs import all_writing, image_outputs

    outputs = image_outputs(source, output, std)
    found = open_input(source, file, kspace, simulation)
    with all_writing(outputs, found):
        for series in found:
            state, summary = State(Settings(series.shape, series.operator, **given(solver))), Summary(series.label)
            with progress(series.label or "reconstructing", series.count) as counted:
                for index, frame in enumerate(counted(series.frames())):
                    start = time.perf_counter()
                    try:
                        state, result = step(state, frame.measurements)
                    except SolverError as error:
                        raise SolverError(f"frame {index}: {error}") from error
                    seconds, warnings = time.perf_counter() - start, (*frame.warnings, *result.warnings)
                    summary.add(score(result, frame.reference), result.estimated_nmse, seconds, warnings)
                    for name, each in outputs.items():
                        each.add(getattr(result, name))
            for each in outputs.values():
                each.end_series()
            summary.show()
