"""An array's axes, in the formats and data sets that fix them."""

import itertools
import re

import numpy as np

from sblmri.data.file_errors import FileError
from sblmri.io import cfl
from sblmri.io.arrays import evidence
from sblmri.io.arrays.axes import Axes
from sblmri.io.arrays.kspace_axes import kspace_choices
from sblmri.io.arrays.layout import PLAIN_FOCUS, Survey, ask_axes
from sblmri.io.arrays.stored import NamedArray, StoredArray
from sblmri.io.arrays.variables import SMALLEST_IMAGE_SIDE, Variables

_CMRXRECON_ONE_COIL = re.compile(r"kspace_single_(full|sub\d\d)")
_CMRXRECON_COILS = re.compile(r"kspace_sub\d\d|kus")
_OUR_VOLUME = ("frame", "coil", "kz", "y", "x")


def conventional_axes(variables: Variables, main: StoredArray, off_grid: bool) -> NamedArray | None:
    if variables.fastmri and len(main.shape) in (3, 4):
        return NamedArray(main, ("slice", "coil", "y", "x") if len(main.shape) == 4 else ("slice", "y", "x"))
    if variables.kind == "BART":
        return _bart(main, off_grid)
    if off_grid:
        return None
    return _cmrxrecon(main) if main.column_major else _ours(variables, main)


def _ours(variables: Variables, main: StoredArray) -> NamedArray | None:
    shape, mask = main.shape, variables.beside(main, "mask")
    if main.name != "kspace":
        return None
    if len(shape) == 4:
        too_small_to_tell = sum(n >= SMALLEST_IMAGE_SIDE for n in shape) < 2
        if too_small_to_tell or (mask and mask.shape == (shape[0], shape[2])):
            return NamedArray(main, ("frame", "coil", "y", "x"))
    if len(shape) == 5 and shape[2] > 1 and main.dtype.kind == "c":
        fits = mask and mask.shape in ((shape[0], *shape[2:4]), shape[2:4])
        energy = evidence.partition_energies(volume := NamedArray(main, _OUR_VOLUME))
        peak = max(energy[0], energy[shape[2] // 2])
        is_peaked = peak == energy.max() and peak >= 4 * np.median(np.delete(energy, energy.argmax()))
        if fits or (is_peaked and evidence.is_spectrum(main, (3, 4), {2: int(energy.argmax())})):
            return volume
    return None


def _cmrxrecon(main: StoredArray) -> NamedArray | None:
    """The CMRxRecon challenges' files have the readout first, and the frames or weightings last."""
    if _CMRXRECON_ONE_COIL.fullmatch(main.name) and len(main.shape) <= 4:
        return NamedArray(main, ("x", "y", "slice", "frame")[: len(main.shape)])
    # Anybody may call an array `kspace_full`, so that name alone proves nothing.
    if (_CMRXRECON_COILS.fullmatch(main.name) and len(main.shape) <= 5) or (
        main.name == "kspace_full" and len(main.shape) == 5
    ):
        return NamedArray(main, ("x", "y", "coil", "slice", "frame")[: len(main.shape)])
    return None


def _bart(main: StoredArray, off_grid: bool) -> NamedArray:
    spatial = [axis for axis, n in enumerate(main.shape[:3]) if n > 1]
    if len(spatial) < 2 - off_grid:
        raise FileError(f"{main.path.name}: expected two of BART's dimensions 0 to 2 to be longer than 1, got {main}")
    is_volume = len(spatial) == 3 and not off_grid and evidence.gathers_along(main, (0, 1), 2)
    is_volume = is_volume and any(evidence.is_spectrum(main, (0, 1), {2: at}) for at in (main.shape[2] // 2, 0))
    names = {axis: name for name, axis in cfl.DIMENSIONS.items() if name != "maps"}
    names |= dict(
        zip(spatial, ("sample", "spoke") if off_grid else ("x", "y", "kz") if is_volume else "yx", strict=False)
    )
    axes = tuple(names.get(axis, "") if n > 1 else "" for axis, n in enumerate(main.shape))
    unnamed = [axis for axis, n in enumerate(main.shape) if n > 1 and not axes[axis]]
    if not unnamed:
        return NamedArray(main, axes)
    what = f"has something on BART's dimension {unnamed[0]}"
    free = [name for name in ("frame", "slice", "coil", "echo", "set") if name not in axes]
    orders = itertools.islice(itertools.permutations(free, len(unnamed)), 6)
    choices = [tuple(dict(zip(unnamed, one, strict=True)).get(*own) for own in enumerate(axes)) for one in orders]
    choices += [("x", "y", "kz", *axes[3:])] * (unnamed == [2] and not off_grid)
    choices = [(*axes[:2], "kz", *axes[3:])] * (unnamed == [2] and off_grid) + choices
    if 2 in unnamed and not off_grid and len(main.shape) <= 5:
        choices = _as_any_array(Survey(main), choices)
    raise ask_axes(main, what, choices)


def _as_any_array(survey: Survey, barts: list[Axes]) -> list[Axes]:
    """`writecfl` saves an array in whatever order it has."""
    if survey.scores[survey.best] < PLAIN_FOCUS:
        return barts
    likely = [axes for axes in barts if survey.best == (0, 1) or "kz" in axes]
    return list(dict.fromkeys(kspace_choices(survey, survey.best) + likely))
