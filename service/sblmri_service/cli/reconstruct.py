"""sblmri reconstruct."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from sblmri import InvalidInputError
from sblmri.solvers.compilation import COMPILING
from sblmri_service.cli.flags import (
    OUTPUT_HELP,
    FileFlags,
    KspaceFlags,
    OutputFlags,
    Refine,
    SimulationFlags,
    SolverFlags,
    flag,
    given,
    with_groups,
)
from sblmri_service.cli.report import progress, say, show_summary

SOURCES_HELP = "Files or folders of raw data, k-space or images."
SEVERAL_HELP = " With several inputs, {name} stands for each one's name."
PHASES_HELP = "Make one heartbeat of N images from a real-time scan. A gated cine needs no flag."
DRAWS_HELP = "Refine, and write K plausible series beside OUTPUT, for error bars. --seed seeds them."


@with_groups
def reconstruct(
    sources: Annotated[list[Path], typer.Argument(metavar="INPUT...", help=SOURCES_HELP)],
    output: Annotated[Path, flag(OUTPUT_HELP + SEVERAL_HELP, "OUTPUT", "--output", "-o")],
    *,
    refine: Refine = False,
    phases: Annotated[int | None, flag(PHASES_HELP, "N")] = None,
    beat_report: Annotated[Path | None, flag("Save the beats and the breathing curve as JSON.", "FILE")] = None,
    draws: Annotated[int | None, flag(DRAWS_HELP, "K")] = None,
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
    from sblmri.reconstruction.plan import Plan
    from sblmri.reconstruction.solving import solve_scan, total_frames
    from sblmri_service.cli.batch import Batch
    from sblmri_service.cli.inputs import open_input, refinable
    from sblmri_service.cli.outputs import Outputs, Targets

    plan = Plan(given(solver), refine or None, phases, draws or 0, simulation.seed or 0)
    if beat_report and phases is None:
        raise InvalidInputError("--beat-report", "--phases, whose beats it reports", "no --phases")
    targets = Targets(output, **vars(saving), beat_report=beat_report, draws=plan.draws)
    batch = Batch(sources)

    def reconstruct_one(source: Path) -> int:
        outputs = Outputs(batch.own(targets, source), batch.protected)
        found = open_input(source, file, kspace, simulation, seeds_draws=bool(draws), phases=phases)
        could_refine, assignments = refinable(found, plan.options, refine), plan.assignments(found)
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
