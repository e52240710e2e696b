"""One heartbeat solved as a cycle: from a gated cine, or from every normal beat of a free-breathing scan."""

from sblmri.solvers.beat.report import Beat, BeatReport, NoRhythmError, summary
from sblmri.solvers.beat.series import MAX_PHASES, check_phases, solve_beat, solve_cycle

__all__ = ["MAX_PHASES", "Beat", "BeatReport", "NoRhythmError", "check_phases", "solve_beat", "solve_cycle", "summary"]
