"""Several inputs in one command: a name for each one's outputs, and an account of how each went."""

import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from sblmri.data.file_errors import FileError
from sblmri.io.writing import suffix_of, tagged
from sblmri_service.cli.outputs import Protected, Targets, inputs_of
from sblmri_service.cli.report import described, say

PLACEHOLDER = "{name}"


class Batch:
    """No output may replace what is `protected`: any of the inputs, or the output of an earlier one."""

    def __init__(self, sources: Sequence[Path]) -> None:
        self._names = _names(list({source.resolve(): source for source in sources}.values()))
        self.protected: Protected = inputs_of(sources)

    def own(self, targets: Targets, source: Path) -> Targets:
        """The targets, with the source's name in each path. A folder that this calls for is made."""

        def named(path: Path | None) -> Path | None:
            if path is None or (len(self._names) == 1 and PLACEHOLDER not in str(path)):
                return path
            if PLACEHOLDER not in str(path) and suffix_of(path):
                return tagged(path, f"-{self._names[source]}")
            pattern = path if PLACEHOLDER in str(path) else path / PLACEHOLDER
            # A dot would make a folder's name pass for a file's.
            name = self._names[source] if suffix_of(pattern) else self._names[source].replace(".", "_")
            own = Path(str(pattern).replace(PLACEHOLDER, name))
            own.parent.mkdir(parents=True, exist_ok=True)
            return own

        paths = {name: named(getattr(targets, name)) for name in ("image", "std", "csv", "beat_report")}
        return replace(targets, **paths)  # type: ignore[arg-type]

    def protect(self, paths: Iterable[Path]) -> None:
        self.protected |= dict.fromkeys(paths, "that of an earlier input")

    def run(self, work: Callable[[Path], int]) -> None:
        """`work` returns its count of warnings. A lone input's failure is raised as it is."""
        if len(self._names) == 1:
            work(*self._names)
            return
        outcomes, failures = [], 0
        for number, source in enumerate(self._names, 1):
            say(f"[{number} of {len(self._names)}] {source}")
            try:
                warnings = work(source)
                outcomes.append(
                    f"  done    {source}" + f", with {warnings} warning{'s' * (warnings > 1)}" * (warnings > 0)
                )
            except Exception as error:
                say(f"error: {source}: {described(error)}", sys.stderr)
                outcomes.append(f"  failed  {source}: {described(error)}")
                failures += 1
        for line in (f"{len(outcomes) - failures} of {len(outcomes)} inputs reconstructed", *outcomes):
            say(line)
        if failures:
            raise FileError(f"{failures} of {len(outcomes)} inputs failed")


def _names(sources: list[Path]) -> dict[Path, str]:
    """Each one's stem. Where that is shared, its folders go before it, and if need be its extension after it."""
    whole = {source: Path(os.path.abspath(source)) for source in sources}  # noqa: PTH100, since a link keeps its name
    stems = {source: path.name.removesuffix(suffix_of(path)) for source, path in whole.items()}
    names = {}
    for source, path in whole.items():
        namesakes = [whole[other] for other, stem in stems.items() if stem == stems[source]]
        folders = Counter(other.parent for other in namesakes)
        parts = [*path.parent.relative_to(os.path.commonpath(list(folders))).parts, stems[source]]
        names[source] = "-".join(parts + [suffix_of(path)[1:]] * (folders[path.parent] > 1 and bool(suffix_of(path))))
    return names
