"""sblmri reconstruct."""

import sys
from pathlib import Path
from typing import Annotated

from sblmri.solvers.compilation import COMPILING
from sblmri_service.cli.flags import (
    OUTPUT_HELP,
    FileFlags,
    KspaceFlags,
    Refine,
    SimulationFlags,
    SolverFlags,
    Source,
    Stacked,
    StdPath,
    flag,
    given,
    with_groups,
)
from sblmri_service.cli.report import Summary, progress, say


@with_groups
def reconstruct(
    source: Source,
    output: Annotated[Path, flag(OUTPUT_HELP, "OUTPUT", "--output", "-o")],
    *,
    std: StdPath = None,
    refine: Refine = False,
    stack: Stacked = False,
    file: FileFlags,
    kspace: KspaceFlags,
    simulation: SimulationFlags,
    solver: SolverFlags,
) -> None:
    """Reconstruct a file, with no server.

    Images are undersampled first, as by `sblmri simulate`, and serve as the reference.
    """
    from sblmri.reconstruction.run import SolvedFrame
    from sblmri.reconstruction.solving import solve_scan, total_frames
    from sblmri_service.cli.inputs import open_input, refinable
    from sblmri_service.cli.outputs import Outputs

    outputs, options = Outputs(source, output, std, stack), given(solver)
    found = open_input(source, file, kspace, simulation)
    would_help, summary = refinable(found, options, refine) and not refine, Summary(found, refine)

    def keep(index: int, frame: SolvedFrame) -> None:
        summary.add(index, frame.nmse, frame.result.estimated_nmse, frame.seconds, frame.warnings)
        for name, arrays in collected.items():
            arrays.add(index, getattr(frame.result, name))
        advance()

    with outputs.writing(found) as collected:
        with progress("refining" if refine else "reconstructing", total_frames(found)) as advance:
            solve_scan(found, options, keep, refine=refine, on_compile=lambda: say(COMPILING, sys.stderr))
        summary.show()
    if would_help and any(series.count != 1 for series in found):
        say("Each frame used only those before it. --refine also uses those after it, for better images.")
