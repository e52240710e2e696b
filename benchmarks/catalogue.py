"""Every case by name. As a command, it writes one's arrays to a file.

python -m benchmarks.catalogue --data DIR free-4 free-4.npz
"""

import argparse
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.cases import CASES, Case, heart_series
from benchmarks.common import argument_parser
from benchmarks.scans import PROTOCOLS, scan_case

SCANS = tuple(PROTOCOLS)
RANDOM_LINES = ("heart-1", "heart-8", "speech-1", "breast-1")
TEN = (*SCANS, *RANDOM_LINES)
NAMES = (*SCANS, *CASES)


@cache
def load(data: Path, name: str) -> Case:
    return scan_case(heart_series(data), PROTOCOLS[name]) if name in PROTOCOLS else CASES[name](data)


def chosen(options: argparse.Namespace, among: tuple[str, ...] = NAMES) -> dict[str, Case]:
    """The cases that `--cases` selects, from the folder that `--data` names."""
    return {name: load(options.data, name) for name in among if name in options.cases}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("name", choices=NAMES)
    parser.add_argument("output", type=Path, help="the .npz to write")
    options = parser.parse_args()
    case = load(options.data, options.name)
    np.savez(options.output, **{name: value for name, value in vars(case).items() if isinstance(value, np.ndarray)})


if __name__ == "__main__":
    main()
