"""sblmri reconstruct."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from sblmri.solvers.compilation import COMPILING
from sblmri_service.cli.flags import (
    OUTPUT_HELP,
    FileFlags,
    KspaceFlags,
    MakingFlags,
    OutputFlags,
    SimulationFlags,
    SolverFlags,
    flag,
    with_groups,
)
from sblmri_service.cli.report import progress, say, show_summary

SOURCES_HELP = "Files or folders of raw data, k-space or images."
SEVERAL_HELP = " With several inputs, {name} stands for each one's name."


@with_groups
def reconstruct(
    sources: Annotated[list[Path], typer.Argument(metavar="INPUT...", help=SOURCES_HELP)],
    output: Annotated[Path, flag(OUTPUT_HELP + SEVERAL_HELP, "OUTPUT", "--output", "-o")],
    *,
    making: MakingFlags,
    saving: OutputFlags,
    file: FileFlags,
    kspace: KspaceFlags,
    simulation: SimulationFlags,
    solver: SolverFlags,
) -> None:
    """Reconstruct files, with no server.

    Images are undersampled first, as by `sblmri simulate`, and serve as the reference.
    """
    from sblmri.reconstruction.collecting import SolvedFrame
    from sblmri.reconstruction.solving import solve_scan, total_frames
    from sblmri_service.cli.batch import Batch
    from sblmri_service.cli.inputs import open_input, refinable
    from sblmri_service.cli.outputs import Outputs, Targets

    plan = making.plan(solver, simulation)
    targets = Targets(output, **vars(saving), phases=plan.phases, draws=plan.draws)
    batch = Batch(sources)

    def reconstruct_one(source: Path) -> int:
        outputs = Outputs(batch.own(targets, source), batch.protected)
        found = open_input(source, file, kspace, simulation, seeds_draws=bool(plan.draws), phases=plan.phases)
        could_refine, assignments = refinable(found, plan.options, making.refine), plan.assignments(found)
        stage = assignments[0].stage

        def keep(index: int, frame: SolvedFrame) -> None:
            collected.add(index, frame)
            advance()

        with outputs.writing(found, stage) as collected:
            with progress("reconstructing" if stage == "live" else "refining", total_frames(assignments)) as advance:
                solve_scan(assignments, keep, on_compile=lambda: say(COMPILING, sys.stderr))
            warnings = show_summary(collected, [assignment.stage for assignment in assignments])
        batch.protect(outputs.written)
        if could_refine and any(one.way == "live" and one.count != 1 for one in assignments):
            say("Each frame used only those before it. --refine also uses those after it, for better images.")
        return warnings + len({doubt for series in found for doubt in series.doubts})

    batch.run(reconstruct_one)
