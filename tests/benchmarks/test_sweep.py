"""The short sweep of the generated family, and that its rules can be broken."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks import family, peers
from benchmarks.error_weights import Sample, fit, samples
from benchmarks.solving import calibrated, live, measurements
from benchmarks.sweep import breaches
from sblmri.solvers.tracking.parameters import DEFAULTS, Causes


@cache
def solved(seed):
    case = family.generate(replace(family.draw_recipe(seed, sides=(56, 72)), frames=12))
    return case, live(case)


@pytest.mark.parametrize("seed", range(7))
def test_no_frame_is_worse_than_the_simple_peers_or_far_too_hopeful(seed):
    assert breaches(*solved(seed)).described() == []


def test_a_bad_image_and_a_hopeful_estimate_are_caught():
    case, results = solved(1)
    last = replace(results[-1], image=0.5 * list(peers.zero_filled(case))[-1], warnings=())
    assert [excess[-1] > 0 for excess in breaches(case, [*results[:-1], last])] == [True, True, True]
    excused = replace(last, provisional=True, warnings=("a warning",))
    assert [excess[-1] > 0 for excess in breaches(case, [*results[:-1], excused])] == [True, False, False]


def test_the_causes_that_are_fitted_add_up_to_the_estimate():
    case, results = solved(1)
    last = list(samples(case, calibrated(case.shape, measurements(case)), range(len(results)), DEFAULTS))[-1]
    assert last.shares @ DEFAULTS.tracked_weights == pytest.approx(results[-1].estimated_nmse, rel=0.1)


def test_the_fit_finds_known_weights():
    weights = Causes(*np.round(np.linspace(0.3, 2, len(Causes._fields)), 2))
    shares = np.random.default_rng(0).exponential(size=(60, len(weights))) ** 2
    assert fit([Sample(row, row @ weights, False) for row in shares], misfit=weights.misfit) == weights
