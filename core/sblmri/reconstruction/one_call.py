"""`sblmri.reconstruct`."""

import logging
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from sblmri.data.settings import idle_options
from sblmri.reconstruction.results import Reconstruction, assembled


def reconstruct(
    kspace: ArrayLike | str | PathLike[str],
    mask: ArrayLike | None = None,
    *,
    trajectory: ArrayLike | str | PathLike[str] | None = None,
    maps: ArrayLike | str | PathLike[str] | None = None,
    refine: bool = True,
    **settings: Any,
) -> Reconstruction:
    """Reconstruct a whole scan, from arrays or from the file or folder that `kspace` names.

    `kspace` is (frame, coil, y, x), zero where unmeasured, and `mask` is (frame, y) or (frame, y, x). A volume is
    (frame, coil, z, y, x), with a mask of (frame, z, y). Non-Cartesian `kspace` is (frame, coil, sample), or
    (frame, coil, z, sample) for a stack, and its `trajectory` is (frame, sample, 2): (ky, kx) in cycles per field of
    view. `maps` are (coil, y, x), and are estimated if absent.

    With `refine`, each frame also uses those after it, where the operator and the prior allow that.

    `settings` are the fields of `Settings`; `noise`, which is (coil, sample) noise for whitening; and the options for
    reading, which are named like the command line's flags: `axes`, `centring`, `variable`, `fov_mm` and so on.
    """
    # The readers and the compiler are loaded only now, so that importing sblmri stays quick.
    from sblmri.reconstruction.collecting import Collected, WarningList
    from sblmri.reconstruction.opening import opened
    from sblmri.reconstruction.progress import ProgressLine
    from sblmri.reconstruction.run import SolvedFrame
    from sblmri.reconstruction.solving import solve_scan, total_frames
    from sblmri.solvers.compilation import COMPILING

    def keep(index: int, frame: SolvedFrame) -> None:
        images.add(index, frame.result.image)
        std.add(index, frame.result.std)
        warnings.add(index, len(estimates[index]), frame.warnings)
        estimates[index].append(frame.result.estimated_nmse)
        line.done += 1

    keywords = {"mask": mask, "trajectory": trajectory, "maps": maps, **settings}
    with opened(kspace, keywords) as (found, options), ProgressLine(total_frames(found)) as line:
        doubts = list(dict.fromkeys(doubt for series in found for doubt in series.doubts))
        for doubt in doubts:
            logging.getLogger("sblmri").warning("sblmri: %s", doubt)
        images, std, warnings = Collected(found, "image"), Collected(found, "std"), WarningList(found)
        estimates: list[list[float]] = [[] for _ in found]
        solve_scan(
            found, options, keep, refine=refine, on_compile=lambda: line.show(COMPILING), on_progress=line.update
        )
    lines = [*doubts, *warnings.lines()]
    lines += idle_options(found[0].settings(options), options)
    return assembled(images.solved(), std.solved(), estimates, lines, found[0].understood)
