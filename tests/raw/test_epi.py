"""EPI without phase-correction lines, whose ghost the image lines themselves must show."""

import numpy as np
import pytest

from sblmri import SblmriError
from sblmri.data.series import ReadOptions
from sblmri.io import read
from sblmri.io.recorded import recorded_series
from sblmri.io.twix.scan import open_scan
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.raw.readout import Role
from tests.support.scans import error_of, header, kspace_of, picture, readout, write_hdf5
from tests.support.vendors import plain

SHAPE = (48, 48)
IMAGE = picture(SHAPE)


def scan(folder, image, coils, delay, phase, step=1, shots=1, **options):
    """Every echo comes `delay` samples late. Returns the series, and the k-space that it would have without a ghost."""
    kspace, x = kspace_of(image, coils)[:, ::step], 2 * np.pi * (np.arange(48) - 24) / 48
    ways = (-1) ** (np.arange(kspace.shape[1]) // shots)
    ghosted = to_kspace(to_image(kspace, (-1,)) * np.exp(1j * ways[:, None] * (delay * x + phase / 2)), (-1,))
    ghosted += 1e-3 * np.random.default_rng(0).standard_normal((*kspace.shape, 2)) @ [1, 1j]
    lines = [readout(ghosted[:, n, ::way], n * step, *["IS_REVERSE"] * int(way < 0)) for n, way in enumerate(ways)]
    path = write_hdf5(folder / "epi.h5", header(SHAPE, trajectory="epi"), lines)
    return read(path, ReadOptions(**options))[0], kspace


def misfit(series, kspace):
    found = next(series.frames()).measurements.kspace
    return np.linalg.norm(found * np.exp(1j * np.angle(np.vdot(found, kspace))) - kspace) / np.linalg.norm(kspace)


@pytest.mark.parametrize(
    ("image", "coils", "delay", "phase", "more"),
    [
        (IMAGE, 1, 0.7, 0.3, {}),
        (IMAGE, 4, -2.3, 2.5, {}),
        (IMAGE, 4, 0, 0, {}),
        (IMAGE, 4, 0.7, 0.3, {"shots": 2}),
        (IMAGE, 6, 0.7, 0.3, {"step": 2}),
        (1 + IMAGE, 4, 0.7, 0.3, {}),
        (IMAGE, 1, 0.7, 0.3, {"gradient_delay": 0.7}),
        (IMAGE, 1, 0.7, 0, {"gradient_delay": 0.7, "step": 2}),
    ],
    ids=["one coil", "far off", "no ghost", "two shots", "accelerated", "no air", "given", "given, accelerated"],
)
def test_the_ghost_is_fitted_from_the_image_lines(tmp_path, image, coils, delay, phase, more):
    series, kspace = scan(tmp_path, image, coils, delay, phase, **more)
    assert misfit(series, kspace) < 0.015
    assert not next(series.frames()).warnings


@pytest.mark.parametrize(("image", "step"), [(1 + IMAGE, 1), (IMAGE, 3)], ids=["no air", "accelerated"])
def test_one_coil_that_cannot_show_its_ghost_says_so(tmp_path, image, step):
    assert "--gradient-delay" in next(scan(tmp_path, image, 1, 0.7, 0.3, step)[0].frames()).warnings[0]


def test_a_delay_for_lines_that_run_one_way_is_refused(tmp_path):
    with pytest.raises(SblmriError, match=r"--gradient-delay: .* all run one way"):
        scan(tmp_path, IMAGE, 1, 0, 0, shots=48, gradient_delay=1)


def test_a_measured_scan_does_nearly_as_well_without_its_reference_lines(public_data):
    path = public_data / "siemens-twix" / "epi.dat"
    index, protocol, identity = open_scan(path, ReadOptions())
    index.table["role"][index.rows(Role.PHASE_CORRECTION)] = Role.OTHER
    (series,) = recorded_series(index, protocol, identity, ReadOptions())
    assert error_of(plain(series)[0], plain(read(path)[0])[0]) < 0.03, "0.097 with the ghost left in"
