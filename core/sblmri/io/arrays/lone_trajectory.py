"""A trajectory that goes by a name of its own, such as `k` beside `rawdata`."""

from dataclasses import replace

import numpy as np

from sblmri.data.errors import SblmriError
from sblmri.data.file_errors import AmbiguousFileError
from sblmri.data.series import ReadOptions
from sblmri.io.arrays.axes import parse_axes
from sblmri.io.arrays.sample_axes import fit_samples
from sblmri.io.arrays.samples import Samples
from sblmri.io.arrays.stored import StoredArray
from sblmri.io.arrays.trajectories import readout_step
from sblmri.io.arrays.variables import ROLES, Variables, leaf, named_domain

MOST_ARRAYS = 8
"""Among more, which array is whose trajectory is left to the user."""


def with_lone_trajectory(variables: Variables, options: ReadOptions) -> ReadOptions:
    """With the variable and the trajectory named, if just one array is the trajectory of just one other."""
    arrays = [array for array in variables.arrays if array.size >= 32]
    is_named = any(leaf(array).lower() in ROLES["trajectory"] for array in arrays)
    if options.trajectory or options.domain == "image" or is_named or not 2 <= len(arrays) <= MOST_ARRAYS:
        return options
    asked = variables.main(options.variable) if options.variable else variables.get("kspace")
    mains = [array for array in ([asked] if asked else arrays) if array.dtype.kind == "c"]
    others = [array for array in arrays if not any(leaf(array).lower() in names for names in ROLES.values())]
    pairs = [
        (main, path)
        for main in mains
        for path in others
        if path is not main and named_domain(main) != "image" and _is_trajectory(path, main, variables.most_bytes)
    ]
    if len(pairs) != 1:
        return options
    return replace(options, variable=pairs[0][0].name, trajectory=f"{variables.path}:{pairs[0][1].name}")


def _is_trajectory(path: StoredArray, kspace: StoredArray, most_bytes: int) -> bool:
    """It has a point for each sample, on smooth curves that each pass through k = 0 and leave it far behind."""
    try:
        for array in (path, kspace):
            array.check(most_bytes)
        try:
            named = fit_samples(kspace, None, path, None)
        except AmbiguousFileError as question:
            named = fit_samples(kspace, parse_axes(question.choices[0], kspace), path, None)
        points = next(Samples(*named).points())
    except SblmriError:
        return False
    radii = np.linalg.norm(points, axis=-1)
    spans_centre = (radii.min(axis=1) < 0.05 * radii.max()).all() and (radii.max(axis=1) > 0.5 * radii.max()).all()
    return bool(spans_centre and readout_step(points))
