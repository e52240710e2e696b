"""Where samples go: oversampling, recon matrices, and readouts that are not whole or not forward."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri import SblmriError
from sblmri.data.limits import MAX_SIDE
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.acquisitions import make_readout
from sblmri.io.mrd.header import parse_header
from sblmri.operators.fourier import to_image, to_kspace
from sblmri.raw.assembler import Assembler
from sblmri.raw.grid import fit_middle
from tests.support.scans import SHAPE, error_of, header, kspace_of, picture, readout, readouts

MULTIBAND = "<multiband_factor>2</multiband_factor>"
EXACT = 0.02
EXTRAPOLATED = 0.06
"""A shift by one sample of k-space or one pixel of the image gives several times these errors."""


@pytest.mark.parametrize(
    ("shape", "encoded"),
    [(SHAPE, SHAPE), (SHAPE, (24, 64)), (SHAPE, (24, 40)), (SHAPE, (24, 96)), ((33, 21), (33, 42)), (SHAPE, (31, 47))],
    ids=["none", "2x", "1.25x", "3x", "odd and tall", "phase too"],
)
def test_oversampling_is_what_the_header_says(reconstruct, shape, encoded):
    kspace = kspace_of(picture(shape), 3, encoded)
    ((image,),) = reconstruct(header(shape, encoded), readouts(kspace))
    assert error_of(image, picture(shape)) < EXACT


def test_what_lies_in_the_oversampled_margin_does_not_fold_in(reconstruct):
    wide = np.ones((32, 64))
    wide[4:28, 16:48] = picture()
    ((image,),) = reconstruct(header(SHAPE, wide.shape), readouts(kspace_of(wide)))
    assert error_of(image, picture()) < EXACT


@pytest.mark.parametrize(
    ("measured", "recon"), [(SHAPE, (48, 64)), (SHAPE, (32, 32)), ((48, 64), SHAPE), ((37, 32), (24, 41))]
)
def test_the_recon_matrix_sets_the_resolution_and_keeps_the_intensity(reconstruct, measured, recon):
    encoded = (measured[0], 2 * measured[1])
    xml = header(recon, encoded, fov=(240, 320), encoded_fov=(240, 640))
    ((image,),) = reconstruct(xml, readouts(kspace_of(picture(measured, edge=20), 1, encoded)))
    assert error_of(image, picture(recon, edge=20)) < EXTRAPOLATED


def test_a_recon_field_of_view_wider_than_the_encoded_one_is_padded(reconstruct):
    ((image,),) = reconstruct(header((32, 40), SHAPE), readouts(kspace_of(picture())))
    assert error_of(image, np.pad(picture(), 4)) < EXACT


def test_a_header_without_fields_of_view_or_centres_is_read_by_its_matrices(reconstruct):
    xml = header(SHAPE, (24, 64), fov=(0, 0), encoded_fov=(0, 0), lines=23)
    ((image,),) = reconstruct(xml, readouts(kspace_of(picture(), 1, (24, 64)), center_sample=0))
    assert error_of(image, picture()) < EXACT


@pytest.mark.parametrize("width", [32, 64])
def test_an_asymmetric_echo_is_placed_by_its_centre(reconstruct, width):
    kspace = kspace_of(picture(edge=20), 1, (24, width))[..., width // 4 :]
    ((image,),) = reconstruct(header(SHAPE, (24, width)), readouts(kspace, center_sample=width // 4))
    assert error_of(image, picture(edge=20)) < EXTRAPOLATED


@pytest.mark.parametrize("renumbered", [False, True])
def test_partial_fourier_is_placed_by_its_centre(reconstruct, renumbered):
    kspace = kspace_of(picture(edge=20))
    if renumbered:
        xml, lines = header(lines=(0, 18, 7)), readouts(kspace[:, 5:])
    else:
        xml, lines = header(lines=(5, 23, 12)), readouts(kspace, range(5, 24))
    ((image,),) = reconstruct(xml, lines)
    assert error_of(image, picture(edge=20)) < EXTRAPOLATED


@pytest.mark.parametrize("centre", [16, 15], ids=["centre as turned round", "centre as stored"])
def test_reversed_readouts_are_turned_round(reconstruct, centre):
    kspace = kspace_of(picture(), 2)
    backward = readouts(kspace[..., ::-1], range(1, 24, 2), "IS_REVERSE", center_sample=centre)
    ((image,),) = reconstruct(header(), readouts(kspace, range(0, 24, 2)) + backward)
    assert error_of(image, picture()) < EXACT


@pytest.mark.parametrize("centre", [10, 15], ids=["centre as turned round", "centre as stored"])
def test_a_reversed_asymmetric_echo_is_placed_by_its_echo(reconstruct, centre):
    kspace = kspace_of(picture(edge=20))[..., 6:]
    backward = readouts(kspace[..., ::-1], range(1, 24, 2), "IS_REVERSE", center_sample=centre)
    ((image,),) = reconstruct(header(), readouts(kspace, range(0, 24, 2), center_sample=10) + backward)
    assert error_of(image, picture(edge=20)) < EXTRAPOLATED


def test_discarded_samples_are_left_out_whichever_way_the_readout_runs(reconstruct):
    kspace, lines = kspace_of(picture()), []
    for y in range(24):
        samples, centre, flags = (kspace[:, y, ::-1], 15, ["IS_REVERSE"]) if y % 2 else (kspace[:, y], 16, [])
        spoilt = np.pad(samples, ((0, 0), (5, 2)), constant_values=np.nan)
        lines.append(readout(spoilt, y, *flags, center_sample=centre + 5, discard_pre=5, discard_post=2))
    ((image,),) = reconstruct(header(), lines)
    assert error_of(image, picture()) < EXACT


def test_k_space_beyond_a_smaller_recon_matrix_is_cut(reconstruct):
    kspace = to_kspace(picture((48, 64)))[None]
    ((image,),) = reconstruct(header(SHAPE, (48, 64), fov=(96, 192)), readouts(kspace))
    assert error_of(image, to_image(kspace[0, 12:36, 16:48]) / 2) < EXACT


@pytest.mark.parametrize(
    ("xml", "fields", "named"),
    [
        (header(), {"kspace_encode_step_1": 40}, "kspace_encode_step_1"),
        (header(), {"discard_pre": 20, "discard_post": 12}, "discard_pre"),
        (header(), {"encoding_space_ref": 1}, "encoding_space_ref"),
        (header((24, 16)), {}, "encoded matrix, 16 wide"),
        (header((24, MAX_SIDE + 1)), {}, f"{MAX_SIDE}×{MAX_SIDE}"),
        (header(trajectory="radial"), {}, "radial scan carry no trajectory"),
        (header(extra=f"<parallelImaging><multiband>{MULTIBAND}</multiband></parallelImaging>"), {}, "multi-slice"),
    ],
    ids=["line", "discards", "encoding", "samples", "size", "no trajectory", "multiband"],
)
def test_what_cannot_be_placed_is_refused_by_name(reconstruct, xml, fields, named):
    with pytest.raises(SblmriError, match=named):
        reconstruct(xml, readouts(kspace_of(picture()), **fields))


def test_samples_that_are_not_finite_are_refused(reconstruct):
    kspace = kspace_of(picture(), 1, (24, 64))
    kspace[0, 3, 5] = np.inf
    with pytest.raises(SblmriError, match="acquisition data: expected finite"):
        reconstruct(header(SHAPE, (24, 64)), readouts(kspace))


@given(*[st.integers(1, 40)] * 2)
def test_a_readout_is_cut_to_any_width_about_its_middle_with_its_phase(encoded, recon):
    image = np.random.default_rng(0).standard_normal((1, 3, encoded, 2)) @ [1, 1j]
    assembler = Assembler(parse_header(header((3, recon), (3, encoded))), ReadOptions())
    for line in readouts(to_kspace(image)):
        assembler.add(last := make_readout(line.getHead(), line.traj.ravel(), line.data.view(np.float32).ravel()))
    frame = assembler.complete(last.head.key).frame()
    np.testing.assert_allclose(to_image(frame.measurements.kspace), fit_middle(image, (3, recon)), atol=1e-5)
