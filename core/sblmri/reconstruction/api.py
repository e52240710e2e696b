"""`sblmri.reconstruct`."""

# Left as text, the annotations keep the signature short in `help`.
from __future__ import annotations

import logging
from contextlib import ExitStack
from functools import partial
from os import PathLike
from typing import Any

from numpy.typing import ArrayLike

from sblmri.data.settings import idle_options
from sblmri.reconstruction.results import Reconstruction, assembled
from sblmri.solvers.tracking.model import Model

ArrayOrPath = ArrayLike | str | PathLike[str]


def reconstruct(
    kspace: ArrayOrPath,
    mask: ArrayLike | None = None,
    *,
    trajectory: ArrayOrPath | None = None,
    maps: ArrayOrPath | None = None,
    noise: ArrayLike | None = None,
    sample_times: ArrayOrPath | None = None,
    field_map: ArrayOrPath | None = None,
    refine: bool = True,
    phases: int | None = None,
    draws: int = 0,
    seed: int = 0,
    model: Model | None = None,
    keep_identity: bool = False,
    **settings: Any,
) -> Reconstruction:
    """Reconstruct a whole scan, from arrays or from the file or folder that `kspace` names.

    The measurements
        kspace           (frame, coil, y, x), zero where unmeasured; a volume is (frame, coil, z, y, x).
                         Non-Cartesian: (frame, coil, sample), or (frame, coil, z, sample) for a stack
        mask             (frame, y) or (frame, y, x); for a volume (frame, z, y)
        trajectory       (frame, sample, 2) as (ky, kx) in cycles per field of view, or a name such as "golden-angle"
        maps             (coil, y, x); estimated if absent
        noise            (coil, sample): a noise scan, for whitening
        sample_times     (sample,) or (frame, sample): seconds since each sample's excitation
        field_map        (y, x) in Hz; needs the sample times, and is estimated from the data if only those are given
        time_seconds     (frame,): the middle of each frame's acquisition, from any origin
        trigger_seconds  (frame,): the time since the R wave
        position_mm      (3,) or (frame, 3): the middle of the slice, as in `Geometry`
        orientation      (6,) or (frame, 6): the directions of x and y, likewise

    What to make
        refine           each frame also uses those after it, where the prior allows. False gives the live images
        phases           make one beat of so many images from a real-time scan. A gated cine needs none
        draws            also make so many plausible series, for the error bars of any measurement
        seed             of the draws
        model            a `Model` with your own parameters, encoding or predictors
        keep_identity    `save` copies the input file's patient and study into DICOM

    The solver, as in `Settings`
        effort           from 1, fastest, to 5, most accurate (2)
        noise_std        the noise of one measurement, in the input's units (learned)
        method           "sa-sbl-sl", "sa-sbl-nsl" or "sbl" (the first)
        prior            "tracking" or "support" (tracking for k-space)
        wavelet          "haar", "dbN", "symN" or "coifN" ("db4")
        levels           of the wavelet transform (2)
        operator         if given, it must be the one that the data imply

    Reading, where the input leaves something open; each is also a flag of the command
        variable            the array to read, in a file of several
        axes                the array's axes in order, such as "y,x,coil,frame"
        domain              "kspace" or "image"
        centring            "centred", "uncentred", "kspace-only" or "image-only"
        shape               the image's (y, x)
        estimate_maps       ignore the maps in the file
        trajectory_units    "cycles-per-fov", "cycles-per-pixel", "radians-per-pixel", "cycles-per-metre", "edge-at-one"
        oversampling        of the readouts of a named trajectory
        gradient_delay      in samples, for a named trajectory or EPI
        spokes_per_frame    split the spokes into frames of so many
        fov_mm              the field of view (y, x)
        thickness_mm        of a slice
        frame_ms            the time from frame to frame
        max_unpacked_bytes  the most that one array of a file may declare
    """
    # The readers and the compiler are loaded only now, so that importing sblmri stays quick.
    from sblmri.io.arrays.off_resonance import with_off_resonance
    from sblmri.io.spool import Spool, Spooled
    from sblmri.reconstruction.collecting import Collected, SolvedFrame, study_of
    from sblmri.reconstruction.figures import warning_lines
    from sblmri.reconstruction.opening import opened
    from sblmri.reconstruction.plan import Plan
    from sblmri.reconstruction.progress import ProgressLine
    from sblmri.reconstruction.solving import solve_scan, total_frames
    from sblmri.solvers.compilation import COMPILING

    def keep(index: int, frame: SolvedFrame) -> None:
        collected.add(index, frame)
        line.done += 1

    keywords = {"mask": mask, "trajectory": trajectory, "maps": maps, "noise": noise, "phases": phases, **settings}
    with opened(kspace, keywords) as (found, options), ExitStack() as cleanup:
        found = with_off_resonance(found, sample_times, field_map)
        plan = Plan(options, bool(refine), phases, 0 if draws is None else draws, seed, model)
        assignments = plan.assignments(found)
        study, remarks = study_of(found, assignments[0].stage, keep_identity)
        doubts = list(dict.fromkeys(doubt for series in found for doubt in series.doubts)) + remarks
        for doubt in doubts:
            logging.getLogger("sblmri").warning("sblmri: %s", doubt)
        new_list = partial(Spooled, cleanup.enter_context(Spool())) if plan.draws else list
        collected = Collected(found, ("image", "std", *range(plan.draws)), new_list)
        with ProgressLine(total_frames(assignments)) as line:
            solve_scan(assignments, keep, on_compile=lambda: line.show(COMPILING), on_progress=line.update)
        lines = [*doubts, *warning_lines(found, collected.figures), *idle_options(assignments[0].settings, options)]
        return assembled(collected, new_list, lines, study)
