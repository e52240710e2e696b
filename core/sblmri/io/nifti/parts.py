"""The two NIfTI files of a complex image, by the names that dcm2niix and BIDS give them."""

import re
from pathlib import Path
from typing import NamedTuple

from sblmri.io.complex_images import lone_phase

_POLAR = (("part-mag", "part-phase"), ("_magnitude", "_phase"), ("_mag", "_phase"), ("_mag", "_ph"), ("", "_ph"))
_RECTANGULAR = (("part-real", "part-imag"), ("_real", "_imaginary"), ("_real", "_imag"))
_SURELY_PHASE = re.compile(r"part-phase|_ph\.nii", re.IGNORECASE)


class Parts(NamedTuple):
    paths: tuple[Path, Path]
    is_polar: bool


def find_parts(path: Path) -> Parts | None:
    """The pair to which `path` belongs, if both are there."""
    for marks in (*_POLAR, *_RECTANGULAR):
        for mark in marks:
            found = re.fullmatch(rf"(.*){mark}({'_.*|' * mark.startswith('part')})(\.nii(?:\.gz)?)", path.name)
            if found:
                first, second = (path.with_name(found[1] + each + found[2] + found[3]) for each in marks)
                if first.is_file() and second.is_file():
                    return Parts((first, second), marks in _POLAR)
    if _SURELY_PHASE.search(path.name):
        raise lone_phase(path.name)
    return None
