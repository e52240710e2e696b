"""Aims that the solver does not yet meet. Their tests keep the right value, and say so once it is reached."""

import pytest


def missed(*values, by):
    return pytest.param(*values, marks=pytest.mark.xfail(reason=by, raises=AssertionError, strict=True))
