"""The model's accuracy on generated scans has a bar, and each of several worse models falls short of it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import family
from benchmarks.ablation import score
from benchmarks.cases import Case, cartesian_case
from benchmarks.solving import calibrated, images_of, measurements, settings_of, tracked
from sblmri.operators.fourier import to_kspace
from sblmri.simulation.undersampling import Undersampling
from sblmri.solvers.tracking.backend import Backend
from tests.support.coil_scans import interleaved, noisy, torso
from tests.support.tracking import heart


def folded():
    images = np.stack([torso((48, 32), beyond=10, shift=0.3 * t) for t in range(7)])
    mask = np.stack([interleaved(2, t, 48) for t in range(len(images))])
    return Case(noisy(to_kspace(images), 0) * mask[:, None, :, None], np.linalg.norm(images, axis=1), mask=mask)


SCANS = {
    "breathing": lambda: family.generate(
        family.Recipe(1, (64, 64), "organs", Undersampling(coils=4, fraction=0.25, snr_db=35), breath=4, frames=14)
    ),
    "beating": lambda: cartesian_case(np.tile(abs(heart(frames=20))[::4], (4, 1, 1)), 1, 0.3),
    "folded": folded,
    "radial": lambda: family.generate(
        family.Recipe(3, (32, 32), "organs", Undersampling("radial", spokes=11), breath=2, frames=3)
    ),
}

BARS = {"breathing": -24.93, "beating": -29.0, "folded": -37.5}
"""In dB, just above what the defaults reach."""

WORSE = [
    ("breathing", {"motion_knots": ()}),
    ("breathing", {"shape": 20}),
    ("breathing", {"persistence": 1}),
    ("beating", {"history_frames": 0}),
    ("beating", {"hyperprior_shape": 0.05}),
]


@cache
def prepared(name):
    case = SCANS[name]()
    return replace(case, settled=len(case.kspace) // 3), calibrated(case.shape, measurements(case))


@pytest.mark.parametrize("name", BARS)
def test_the_defaults_reach_the_bar(name):
    assert score(*prepared(name)) < BARS[name]


@pytest.mark.parametrize(("name", "changes"), WORSE, ids=str)
def test_a_worse_model_does_not(name, changes):
    assert score(*prepared(name), **changes) > BARS[name]


@pytest.mark.parametrize(("name", "frames"), [("breathing", 7), ("folded", 6), ("radial", 3)])
def test_the_plain_model_gives_the_compiled_ones_sequence(name, frames):
    case, models = prepared(name)
    assert (models[frames - 1].second_maps is not None) == (name == "folded")
    plain, compiled = (list(tracked(settings_of(case), models[:frames], **how)) for how in ({"backend": Backend}, {}))
    apart = replace(case, reference=images_of(plain)).errors(images_of(compiled))
    assert (apart < 0.01 * case.first(frames).errors(images_of(plain))).all()
    for ours, theirs in zip(plain, compiled, strict=True):
        assert (ours.method, ours.warnings) == (theirs.method, theirs.warnings)
        assert ours.estimated_nmse == pytest.approx(theirs.estimated_nmse, rel=0.02)
