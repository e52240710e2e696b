"""Where a command's images go. Nothing appears until all of it is complete."""

import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from sblmri import InvalidInputError
from sblmri.data.file_errors import FileError
from sblmri.data.series import MeasuredSeries
from sblmri.io import cfl
from sblmri.io.solved import Study
from sblmri.io.spool import Spool, Spooled, staging
from sblmri.io.writing import arranged, check_free, format_of, write_staged
from sblmri.reconstruction.collecting import Collected, as_solved
from sblmri_service.cli.report import say


class Outputs:
    """The files for the `image` and the `std`, as far as they were asked for. What would stop them is raised early."""

    def __init__(self, source: Path, image: Path | None, std: Path | None, stack: bool) -> None:
        if image and std and image.resolve() == std.resolve():
            raise FileError(f"{std}: --std needs a file of its own")
        if stack and not (image or std):
            raise InvalidInputError("--stack", "an output (-o)", "none")
        self._source, self._stack = source, stack
        self._paths = {name: checked_target(path, source) for name, path in (("image", image), ("std", std)) if path}
        for path in self._paths.values():
            format_of(path)
            check_free(path)

    @contextmanager
    def writing(self, found: list[MeasuredSeries]) -> Iterator[dict[str, Collected]]:
        """Where to put the arrays, by their name. They are written when the block ends."""
        expected = [as_solved(one, np.broadcast_to(0, (one.count or 2, *one.image_shape))) for one in found]
        targets = [target for path in self._paths.values() for target, _ in arranged(path, expected, self._stack)]
        for target in targets:
            check_free(checked_target(target, self._source))
            if targets.count(target) > 1:
                raise FileError(f"{target}: both the images and --std would go there")
        written, study = [], Study()
        with ExitStack() as stack:
            folders = {name: stack.enter_context(staged(path.parent)) for name, path in self._paths.items()}
            spools = {name: stack.enter_context(Spool(folder)) for name, folder in folders.items()}
            collected = {name: Collected(found, name, partial(Spooled, spool)) for name, spool in spools.items()}
            yield collected
            for name, path in self._paths.items():
                own = replace(study, is_std=name == "std")
                written += write_staged(folders[name], path, collected[name].solved(), self._stack, own)
        for path, what in written:
            say(f"wrote {path}: {what}")
        is_apart = len({one.slice for one in found}) > 1 and len(written) == len(found) * len(self._paths) > 0
        if is_apart and not self._stack:
            say("--stack would put the slices together")


def checked_target(path: Path, source: Path) -> Path:
    """The file that `path` stands for, once it is sure not to be the input: a scan cannot be repeated."""
    path = path.resolve() if path.is_symlink() or path.name in ("", "..") else path
    targets = [path, *(cfl.find_pair(path).values() if path.suffix.lower() in cfl.SUFFIXES else ())]
    sources = [each for each in (source, *cfl.find_pair(source).values()) if each.exists()]
    if any(target.exists() and target.samefile(each) for target in targets for each in sources):
        raise FileError(f"{path}: the output would replace the input")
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
