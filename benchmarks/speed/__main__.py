"""Times, each beside its peer's from the same run. sblmri and BART both get every core."""

import math
import os
from pathlib import Path

from benchmarks import bart, catalogue
from benchmarks.common import add_choices, argument_parser, hardware_line
from benchmarks.speed import floor, kernels, live, refinement
from benchmarks.speed.streams import DESIGNS
from sblmri.solvers.step import warm_up

TABLES = {
    "pace": live.pace_table,
    "sessions": live.sessions_table,
    "causal": live.causal_table,
    "floor": floor.floor_table,
    "kernels": kernels.kernels_table,
    "length": refinement.length_table,
    "offline": refinement.offline_table,
}


def main() -> None:
    parser = argument_parser(__doc__)
    add_choices(parser, "--tables", TABLES)
    add_choices(parser, "--cases", catalogue.TEN)
    add_choices(parser, "--streams", DESIGNS)
    parser.add_argument("--no-bart", action="store_true", help="leave BART out of the pace table")
    parser.add_argument("--release", type=Path, help="a checkout of another release, to stream beside this one")
    parser.add_argument("--frames", type=int, default=120, help="of each stream (default: 120)")
    parser.add_argument("--lengths", type=int, nargs="+", default=(200, 2000), help="of the long refinements")
    parser.add_argument("--bart-seconds", type=float, default=math.inf, help="start no `bart_offline` after so long")
    options = parser.parse_args()
    os.environ.pop("OMP_NUM_THREADS", None)
    warm_up()
    print(hardware_line(), f"BART {bart.version()}.")
    for table in options.tables:
        TABLES[table](options)


if __name__ == "__main__":
    main()
