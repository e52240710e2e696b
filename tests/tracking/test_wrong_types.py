"""A wrong type is refused with what to pass instead."""

import numpy as np
import pytest

from sblmri import InvalidInputError, Settings, State, parse_frame, step

SETTINGS, KSPACE = Settings((4, 4), "cartesian"), np.ones((4, 4), np.complex64)
FRAME = parse_frame(SETTINGS, {"kspace": KSPACE})


@pytest.mark.parametrize(
    ("function", "arguments", "advice"),
    [
        (step, (State(SETTINGS), FRAME), r"\.measurements"),
        (step, (State(SETTINGS), KSPACE), "parse_frame"),
        (step, (State(SETTINGS), {"kspace": KSPACE}), "parse_frame"),
        (step, (SETTINGS, FRAME.measurements), r"State\(settings\)"),
        (step, ((State(SETTINGS), None), FRAME.measurements), "the one that step returned"),
        (State, ((4, 4),), r"Settings\(shape, operator\)"),
        (State, (SETTINGS, [KSPACE]), "by name"),
    ],
)
def test_the_error_says_what_to_pass(function, arguments, advice):
    with pytest.raises(InvalidInputError, match=advice):
        function(*arguments)
