"""The update of a cell's variance is the one on the method page, whatever its constants."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sblmri.solvers.tracking.prior import Constants, learned_variance

positive = st.floats(0.01, 100)


@given(energy=positive, expected=positive, a=positive, p=positive)
def test_without_noise_the_update_is_the_printed_one(energy, expected, a, p):
    alpha = (1 + 2 * a) / energy
    b = p / (p / (a * expected) + alpha)
    found = learned_variance(energy, expected, 0, Constants(*np.float32([0, 0, a, p, 1])))
    assert found == pytest.approx((energy + 2 * b) / (1 + 2 * a), rel=1e-4)


def test_a_cell_that_shows_nothing_leaves_the_support_only_if_b_is_learned():
    learned, fixed = (learned_variance(0, 100, 0, Constants(*np.float32([1, 0.1, 0.5, p, 1]))) for p in (2, 1e9))
    assert learned < 1
    assert fixed == pytest.approx(50, rel=0.01)
