import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sblmri import InvalidInputError, Settings
from sblmri.data.measurements import NoncartesianMeasurements
from sblmri.operators.encoding import encoding_of
from sblmri.operators.nufft import golden_angle_spiral
from sblmri.operators.time_segments import time_segments
from sblmri.simulation.undersampling import coil_maps
from sblmri.solvers.compiled.backend import CompiledBackend
from sblmri.solvers.tracking.backend import to_planes
from sblmri.solvers.tracking.encoding import FrameEncoding


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(0, 0.03), st.floats(0, 0.012), st.floats(-500, 500), st.floats(0, 600))
def test_the_segments_sum_to_the_exponential(start, duration, lowest, span):
    seconds, hertz = start + np.linspace(0, duration, 40), lowest + np.linspace(0, span, 30)
    in_time, in_space = time_segments(seconds, hertz)
    assert np.sqrt(np.mean(abs(in_time.T @ in_space - np.exp(-2j * np.pi * np.outer(seconds, hertz))) ** 2)) < 0.01
    assert len(in_time) <= 4 + 1.2 * duration * span


def test_times_in_milliseconds_are_refused():
    with pytest.raises(InvalidInputError, match="sample_times in seconds"):
        time_segments(np.linspace(0, 6, 9), np.linspace(0, 100, 9))


@pytest.mark.parametrize("coils", [1, 9])
def test_the_compiled_twin_is_the_plain_encoding(coils):
    pytest.importorskip("finufft")
    rng, shape = np.random.default_rng(0), (18, 21)
    path = 1.1 * golden_angle_spiral(shape, 3)
    kspace = rng.standard_normal((coils, len(path), 2), np.float32).view(np.complex64)[..., 0]
    timed = {"sample_times": rng.uniform(0, 0.006, len(path)), "field_map": rng.uniform(-100, 100, shape)}
    encoding, maps = encoding_of(NoncartesianMeasurements(kspace, path, **timed), shape), coil_maps(shape, coils)[None]
    plain, twin = (
        FrameEncoding(encoding, maps),
        CompiledBackend(Settings(shape, "noncartesian"), 1).twin(encoding, maps, {}),
    )
    image, phase = to_planes(rng.standard_normal((1, *shape)) + 0j), to_planes(np.exp(6j * rng.random((1, *shape))))
    for part in (lambda each: each.backprojection, lambda each: each.normal(image, phase)):
        assert np.linalg.norm(part(twin) - part(plain)) < 3e-3 * np.linalg.norm(part(plain))
