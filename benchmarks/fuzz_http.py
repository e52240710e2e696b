"""Damaged bodies against the body parsers, then every phase of schemathesis against a real server."""

import tempfile
from pathlib import Path

from benchmarks.common import argument_parser, print_table
from tests.service.fuzzing import fuzz_parsers, run_schemathesis
from tests.support.server import Server


def main() -> None:
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--rounds", type=int, default=20_000, help="damaged bodies for each parser")
    parser.add_argument("--examples", type=int, default=50, help="schemathesis cases for each route")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    counts = fuzz_parsers(arguments.rounds, arguments.seed)
    names = dict.fromkeys(name for name, _ in counts)
    print_table(["Body", "Accepted", "Refused"], ([n, counts[n, "accepted"], counts[n, "refused"]] for n in names))
    with tempfile.TemporaryDirectory() as folder, Server(Path(folder) / "data") as server:
        run = run_schemathesis(server, Path(folder), arguments.examples)
    print(run.stdout, run.stderr)
    raise SystemExit(run.returncode)


if __name__ == "__main__":
    main()
