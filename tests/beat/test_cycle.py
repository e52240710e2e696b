"""A gated cine, and the prior over a cycle."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.beat_scans import Protocol, of_phantom
from benchmarks.beats import region_coverage
from sblmri import InvalidInputError, Settings
from sblmri.solvers.beat import solve_cycle
from sblmri.solvers.beat.prior import CyclePrior
from sblmri.solvers.tracking.backend import Backend


@pytest.fixture(scope="module")
def scan():
    return of_phantom(Protocol(48, "segmented", coils=4, beats=6, ectopic=False, phases=12, breath=0, grain=0.03))


def solved(scan, frames=None, **options):
    return solve_cycle(scan.settings, lambda: scan.frames if frames is None else frames, **options)


def stack(results, name="image"):
    return np.stack([getattr(result, name) for result in results])


@given(st.integers(1, 6), st.integers(0, 99))
def test_the_sweeps_invert_the_ring_s_precision(knots, seed):
    rng, backend = np.random.default_rng(seed), Backend(Settings((4, 16), "cartesian", levels=1))
    own, links = (10 ** rng.uniform(-3, 4, (2, knots, 1, 4, 2, 8))).astype(np.float32)
    images = rng.standard_normal((knots, 1, 4, 16), np.float32)
    prior = CyclePrior(SimpleNamespace(backend=backend, job=SimpleNamespace(pause=lambda: None)), own, links)
    steps = np.roll(np.eye(knots), 1, axis=1) - np.eye(knots)
    own, links = (np.moveaxis(x.repeat(2, -1).repeat(2, -2), 0, -1).astype(float) for x in (own, links))
    matrix = np.eye(knots) * (1 + own[..., None]) + steps.T @ (links[..., None] * steps)
    bands = np.linalg.solve(matrix, np.moveaxis(backend.analysed(images), 0, -1)[..., None])[..., 0]
    assert np.allclose(prior.shrink(images), backend.synthesised(np.moveaxis(bands, -1, 0)), atol=1e-4)


def test_a_cycle_is_clean_and_its_error_bars_hold(scan):
    results = solved(scan, draws=8)
    score = scan.score(stack(results))[0]
    assert score < -35
    assert 10 * np.log10(stack(results, "estimated_nmse").mean()) == pytest.approx(score, abs=3)
    held, spread = region_coverage(results, scan.truth())
    assert held > 0.65 and spread < 2
    assert not any(result.warnings or result.phase_known for result in results)


def test_draws_follow_their_seed_and_nothing_follows_the_threads(scan):
    frames = scan.frames[::3]
    one, more, other = (solved(scan, frames, draws=n, seed=s, threads=n) for n, s in ((1, 5), (2, 5), (1, 6)))
    assert np.array_equal(stack(one, "draws"), stack(more, "draws")[:, :1])
    assert not np.array_equal(stack(one, "draws"), stack(other, "draws"))
    assert np.array_equal(stack(one), stack(more)) and np.array_equal(stack(one, "std"), stack(other, "std"))


@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_the_units_do_not_matter(scan, gain):
    frames = scan.frames[::4]
    scaled = solved(scan, [replace(frame, kspace=frame.kspace * np.float32(gain)) for frame in frames])
    assert np.allclose(abs(stack(scaled)) / gain, abs(stack(solved(scan, frames))), atol=2e-3)


def test_a_phase_with_no_samples_is_filled_in_and_says_so(scan):
    frames = [replace(frame, kspace=frame.kspace * (p != 3)) for p, frame in enumerate(scan.frames)]
    results = solved(scan, frames)
    assert scan.score(stack(results))[0] < -20 and stack(results, "estimated_nmse").argmax() == 3
    assert [bool(result.warnings) for result in results] == [p == 3 for p in range(12)]


def test_few_frames_blank_frames_and_none(scan):
    assert solved(scan, []) == [] and len(solved(scan, scan.frames[:1])) == 1
    blank = solved(scan, [replace(frame, kspace=0 * frame.kspace) for frame in scan.frames[:2]], draws=2)
    assert not stack(blank).any() and stack(blank, "draws").shape == (2, 2, 48, 48)


def test_a_slice_that_moves_is_refused(scan):
    frames = [replace(frame, position_mm=np.array([0, 0, 9.0 * (p > 4)])) for p, frame in enumerate(scan.frames)]
    with pytest.raises(InvalidInputError, match="a move at frame 5"):
        solved(scan, frames)
