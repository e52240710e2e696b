"""Spokes and spirals from a scanner with faults, through `step` and refinement."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sblmri
from benchmarks import family, imperfect, measured, solving
from benchmarks.imperfect import Faults
from sblmri.calibration import messages
from sblmri.calibration.sharing import following
from sblmri.operators.nufft import golden_angle_radial, golden_angle_spiral
from sblmri.simulation.undersampling import Undersampling, coil_maps
from sblmri.solvers.refine import Window, refine, refine_window, survey
from tests.support.coil_scans import blob, noncartesian

pytest.importorskip("finufft")

SIDE = 48


@cache
def scan(sampling="radial", frames=4, readouts=21, **faults):
    plan = Undersampling(sampling=sampling, spokes=readouts, coils=4, snr_db=32)
    return imperfect.generate(family.Recipe(2, (SIDE, SIDE), "organs", plan, frames=frames), Faults(**faults))


def spiral(**faults):
    return scan("spiral", readouts=8, **faults)


def frames_of(case, **first):
    fields = (case.fields(t) | (first if not t else {}) for t in range(len(case.kspace)))
    return [sblmri.parse_frame(solving.settings_of(case), each).measurements for each in fields]


def solved(case, state=None, frames=None, **first):
    state, results = state or sblmri.State(solving.settings_of(case)), []
    for frame in frames or frames_of(case, **first):
        state, result = sblmri.step(state, frame, threads=1)
        results.append(result)
    return state, results


def last_db(case, results):
    return 10 * np.log10(case.errors(solving.images_of(results))[-1])


@cache
def faultless_db(sampling):
    case = (scan() if sampling == "radial" else spiral()).case
    return last_db(case, solved(case)[1])


@pytest.mark.parametrize(
    "faults", [{"delay": 0.4, "eddy_phase": 0.3, "jitter": 0.05}, {"recovery": 0.5, "transient": 0.3}]
)
def test_faults_of_the_readouts_cost_next_to_nothing(faults):
    case = scan(**faults).case
    results = solved(case)[1]
    assert last_db(case, results) < faultless_db("radial") + 1
    assert not any(result.warnings for result in results)
    assert last_db(case, solving.refined(case, 1)) < faultless_db("radial") + 1


def test_a_faultless_scan_is_left_alone_and_fitted_ever_more_rarely():
    arrays = solved(scan().case)[0].arrays
    assert not {"coils_corrections.eddy", "coils_corrections.field_map", "coils_view.height"} & set(arrays)
    assert arrays["coils_corrections.pause"] > 1


@pytest.mark.parametrize("readouts", [9, 21])
def test_a_body_beyond_the_field_of_view_does_not_streak(readouts):
    case = scan(frames=6, readouts=readouts, overhang=1.5).case
    for results in (solved(case)[1], solving.refined(case, 1)):
        assert {each.shape for r in results for each in (r.image, r.std, r.support)} == {(SIDE, SIDE)}
        assert last_db(case, results) < -18


@pytest.mark.parametrize("readouts", [9, 21])
def test_a_wider_view_keeps_the_phase_that_a_slices_echoes_share(readouts):
    case = scan(frames=6, readouts=readouts, overhang=1.5).case.first(2 if readouts > 9 else 6)
    leader = [sblmri.Frame(each) for each in frames_of(case)]
    echo = [sblmri.Frame(each) for each in frames_of(replace(case, kspace=0.5j * case.kspace))]
    one, other = (
        solved(case, frames=[frame.measurements for frame in frames])[1][-1].image
        for frames in (leader, following(case.shape, leader, echo))
    )
    assert np.average(abs(np.angle(other * np.conj(1j * one))), weights=abs(one) ** 2) < 0.03 * 21 / readouts
    # With few spokes the follower begins again when it is served, so only its phase is the same.
    assert readouts < 21 or np.linalg.norm(other - 0.5j * one) < 0.03 * np.linalg.norm(other)


def test_a_saved_state_goes_on_with_the_same_bits():
    case = scan(readouts=9, overhang=1.5, eddy_phase=0.3).case
    frames = frames_of(case)
    state, _ = solved(case, frames=frames[:2])
    saved = sblmri.State(state.settings, {name: np.array(array) for name, array in state.arrays.items()})
    one, other = (solved(case, each, frames[2:])[1][-1].image for each in (state, saved))
    assert np.array_equal(one, other)


def test_shuffled_angles_sound_the_alarm_and_the_scan_recovers():
    case = scan(frames=6).case
    paths = case.trajectory.copy()
    paths[2] = np.random.default_rng(0).permutation(paths[2].reshape(21, -1, 2)).reshape(-1, 2)
    results = solved(replace(case, trajectory=paths))[1]
    assert [t for t, result in enumerate(results) if messages.WRONG_TRAJECTORY in result.warnings] == [2]
    assert results[2].estimated_nmse > 0.1
    assert last_db(case, results) < faultless_db("radial") + 2


@pytest.mark.parametrize("scale", [0.5, 1.5])
def test_a_wrong_scale_is_named(scale):
    case = scan().case.first(1)
    case = replace(case, trajectory=scale * case.trajectory)
    for (result,) in (solved(case)[1], solving.refined(case, 1)):
        assert messages.wrong_scale(scale) in result.warnings


@pytest.mark.parametrize(("shape", "warning"), [((32, 48), messages.SWAPPED_AXES), ((32, 32), messages.TURNED_MAPS[0])])
def test_swapped_axes_are_named(shape, warning):
    maps, settings = coil_maps(shape, 4), sblmri.Settings(shape, "noncartesian")
    fields = noncartesian(blob(shape) * maps, golden_angle_radial(shape, 21))
    fields |= {"trajectory": fields["trajectory"][:, ::-1], "maps": maps}
    assert warning in sblmri.step(sblmri.State(settings), sblmri.parse_frame(settings, fields).measurements)[1].warnings


def test_off_resonance_is_undone_with_a_field_map_and_mostly_with_the_times_alone():
    case, _, times, field = spiral(hertz=100)
    blurred, sharp = last_db(case, solved(case)[1]), faultless_db("spiral")
    assert blurred > sharp + 4
    assert last_db(case, solved(case, sample_times=times, field_map=field)[1]) < sharp + 1
    assert last_db(case, solved(case, sample_times=times + 0.002)[1]) < (blurred + sharp) / 2


@pytest.mark.parametrize("is_given", [True, False])
def test_a_later_window_is_refined_under_the_first_frames_times(is_given):
    case, _, times, field = spiral(hertz=100)
    frames, settings = (
        frames_of(case, sample_times=times, field_map=field if is_given else None),
        solving.settings_of(case),
    )
    results = refine_window(settings, survey(settings, frames), frames[1:], Window(range(1, 4), range(1, 4)), threads=1)
    assert last_db(case, [results[0], *results]) < faultless_db("spiral") + 2


def test_a_scan_on_resonance_is_not_changed_by_its_times():
    case, _, times, _ = spiral()
    assert np.array_equal(solved(case, sample_times=times)[1][-1].image, solved(case)[1][-1].image)


def test_a_drifting_field_is_followed():
    case, _, times, _ = spiral(frames=10, hertz=60, drift=60)
    assert last_db(case, solved(case, sample_times=times)[1]) < faultless_db("spiral") + 2


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    st.sampled_from([(8, 8), (9, 31), (32, 32)]),
    st.sampled_from([1, 3]),
    st.sampled_from([1e-20, 1, 1e20]),
    st.lists(
        st.tuples(st.booleans(), st.sampled_from([1, 2, 9]), st.sampled_from([0, 0.3, 30])), min_size=1, max_size=3
    ),
)
def test_odd_frames_give_finite_images_of_the_shape_asked_for(shape, coils, scale, kinds):
    rng, asked, frames = np.random.default_rng(0), sblmri.Settings(shape, "noncartesian"), []
    for is_spiral, count, noise in kinds:
        path = (golden_angle_spiral if is_spiral else golden_angle_radial)(shape, count, len(frames))
        kspace = noncartesian(blob(shape) * coil_maps(shape, coils), path)["kspace"]
        fields = {"kspace": scale * noise * (kspace + noise * rng.standard_normal(kspace.shape)), "trajectory": path}
        times = np.tile(np.linspace(0, 0.006, len(path) // count), count)
        frames.append(sblmri.parse_frame(asked, fields | {"sample_times": times}).measurements)
    for result in [*solved(None, sblmri.State(asked), frames)[1], *refine(asked, lambda: frames, threads=1)]:
        assert result.image.shape == result.support.shape == shape
        assert np.isfinite(result.image).all() and np.isfinite(result.std).all()


@pytest.mark.parametrize(
    ("name", "of_nlinv"), [("radial heart", -4.09), ("radial phantom", -7.67), ("spiral phantom", -14.98)]
)
def test_measured_scans_predict_held_out_readouts_better_than_nlinv_and_raise_no_alarm(public_data, name, of_nlinv):
    """BART 0.8's scores are from `benchmarks.measured`."""
    readouts = measured.measured_scans(public_data)[name]
    (result,) = solved(readouts.only(readouts.given).case())[1]
    assert measured.held_out_db(result.image[None], readouts) < of_nlinv
    assert not result.warnings
