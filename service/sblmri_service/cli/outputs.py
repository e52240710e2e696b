"""Where a command's images go. Nothing appears until all of it is complete."""

import json
import signal
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from sblmri import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.series import MeasuredSeries
from sblmri.io import cfl
from sblmri.io.solved import Stage, Study
from sblmri.io.spool import Spool, Spooled, staging
from sblmri.io.writing import Written, arranged, check_free, format_of, suffix_of, write_staged
from sblmri.reconstruction.collecting import Collected, Quantity, as_solved, study_of
from sblmri_service.cli.report import say

Protected = dict[Path, str]
"""What no output may replace, and what to call each."""


@dataclass(frozen=True)
class Targets:
    """What was asked to be written, checked as far as that needs no input. The draws go beside the `image`."""

    image: Path | None
    std: Path | None = None
    csv: Path | None = None
    stack: bool = False
    keep_identity: bool = False
    beat_report: Path | None = None
    phases: int | None = None
    draws: int = 0

    def __post_init__(self) -> None:
        taken = [path.resolve() for path in (self.image, self.std, self.csv, self.beat_report) if path]
        for name, path in {"--std": self.std, "--csv": self.csv, "--beat-report": self.beat_report}.items():
            if path and taken.count(path.resolve()) > 1:
                raise FileError(f"{path}: {name} needs a file of its own")
        for name, path, suffix in (("--csv", self.csv, ".csv"), ("--beat-report", self.beat_report, ".json")):
            if path and path.suffix.lower() != suffix:
                raise InvalidInputError(name, f"a file that ends in {suffix}", path.name)
        for name, path in {"--std": self.std, "--draws": self.image if self.draws else None}.items():
            if path and path.suffix.lower() == ".csv":
                raise InvalidInputError(name, "a format that holds images", path.name)
        if self.beat_report and self.phases is None:
            raise InvalidInputError("--beat-report", "--phases, whose beats it reports", "no --phases")
        arrays = [path for path in (self.image, self.std) if path]
        if self.stack and not arrays:
            raise InvalidInputError("--stack", "an output (-o)", "none")
        if self.keep_identity and not any(suffix_of(path).lower() in ("", ".dcm") for path in arrays):
            raise InvalidInputError("--keep-identity", "DICOM output: a folder, or a .dcm file", "none")
        for path in arrays:
            format_of(path)


class Outputs:
    """The files of one input. What would stop them is raised early."""

    def __init__(self, targets: Targets, protected: Protected) -> None:
        self._targets, self._protected = targets, protected
        wanted: list[tuple[Path | None, Quantity]] = [(targets.image, "image"), (targets.std, "std")]
        wanted += [(targets.csv, "image"), *((targets.image, draw) for draw in range(targets.draws))]
        self._files = [(checked_target(path, protected), quantity) for path, quantity in wanted if path]
        self._report = targets.beat_report and checked_target(targets.beat_report, protected)
        self.written: list[Path] = []
        for path in filter(None, (*dict(self._files), self._report)):
            check_free(path)

    @contextmanager
    def writing(self, found: list[MeasuredSeries], stage: Stage) -> Iterator[Collected]:
        """Where to put the frames. They are written when the block ends."""
        study, remarks = study_of(found, stage, self._targets.keep_identity)
        for remark in remarks:
            say(f"warning: {remark}", sys.stderr)
        files = [(path, quantity, _of_quantity(study, quantity)) for path, quantity in self._files]
        expected = [as_solved(one, np.broadcast_to(0, (one.count or 2, *one.image_shape))) for one in found]
        stack, written = self._targets.stack, list[tuple[Quantity, list[Written]]]()
        self._check([target for path, _, own in files for target, _ in arranged(path, expected, stack, own)])
        with ExitStack() as cleanup:
            parents = dict.fromkeys(path.parent for path in (*dict(self._files), self._report) if path)
            folders = {parent: cleanup.enter_context(staged(parent)) for parent in parents}
            spool = cleanup.enter_context(Spool(next(iter(folders.values()), None)))
            collected = Collected(found, (quantity for _, quantity in self._files), partial(Spooled, spool))
            yield collected
            for path, quantity, own in files:
                series = collected.solved(quantity)
                written.append((quantity, write_staged(folders[path.parent], path, series, stack, own)))
            # Only now is it known where the slice moved, which makes further files.
            self._check(paths := [one.path for _, parts in written for one in parts])
            if self._report:
                _write_reports(folders[self._report.parent] / self._report.name, collected)
        self.written = paths + [self._report] * bool(self._report)  # type: ignore[list-item]
        self._announce(found, written)

    def _check(self, paths: list[Path]) -> None:
        seen = set[Path]()
        for path in paths:
            check_free(checked_target(path, self._protected))
            if path in seen:
                raise FileError(f"{path}: both the images and --std would go there")
            seen.add(path)

    def _announce(self, found: list[MeasuredSeries], written: list[tuple[Quantity, list[Written]]]) -> None:
        for path, what in (one for quantity, parts in written if isinstance(quantity, str) for one in parts):
            say(f"wrote {path}: {what}")
        if draws := [parts[0].path for quantity, parts in written if isinstance(quantity, int)]:
            say(f"wrote {draws[0]}" + f" to {draws[-1].name}: {len(draws)} draws" * (len(draws) > 1))
        if self._report:
            say(f"wrote {self._report}: the beats and the breathing")
        is_apart = len({one.slice for one in found}) > 1 and any(len(parts) >= len(found) for _, parts in written)
        if is_apart and not self._targets.stack:
            say("--stack would put the slices together")


def _of_quantity(study: Study, quantity: Quantity) -> Study:
    return replace(study, is_std=quantity == "std", draw=quantity if isinstance(quantity, int) else None)


def _write_reports(path: Path, collected: Collected) -> None:
    """A list with an entry for each series. A gated scan has its beats, but no breathing."""
    reports = []
    for index, series in enumerate(collected.found):
        report = collected.beat_reports.get(index) or (series.cycle.to_json() if series.cycle else {})
        reports.append({"slice": series.slice, "contrast": series.contrast, "set": series.set, **report})
    path.write_text(json.dumps(reports, indent=1), "ascii")


def inputs_of(sources: Iterable[Path]) -> Protected:
    return {each: "the input" for source in sources for each in (source, *cfl.find_pair(source).values())}


def checked_target(path: Path, protected: Protected) -> Path:
    """The file that `path` stands for, once it is sure not to be an input: a scan cannot be repeated."""
    path = path.resolve() if path.is_symlink() or path.name in ("", "..") else path
    targets = [path, *(cfl.find_pair(path).values() if path.suffix.lower() in cfl.SUFFIXES else ())]
    for target in filter(Path.exists, targets):
        for other, name in protected.items():
            if other.exists() and target.samefile(other):
                raise FileError(f"{path}: the output would replace {name}")
    if not path.parent.is_dir():
        raise FileError(f"{path.parent}: the output's folder does not exist")
    return path


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """`staging`, which also cleans up when the command is terminated."""
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        with staging(folder) as hidden:
            yield hidden
    finally:
        signal.signal(signal.SIGTERM, previous)
