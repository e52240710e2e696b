import itertools

import numpy as np
import pytest

from sblmri import SblmriError, Settings, State, step
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.file import read_mrd
from sblmri.raw.grid import fit_middle
from tests.support import scans
from tests.support.scanner import exchange, mrd_server


@pytest.fixture(scope="session")
def scanner_server(tmp_path_factory):
    with mrd_server(tmp_path_factory.mktemp("mrd")) as server:
        yield server


@pytest.fixture
def solve():
    def solve(series):
        state, images = State(Settings(series.shape, series.operator)), []
        for frame in series.frames():
            state, result = step(state, frame.measurements, threads=1)
            images.append(fit_middle(abs(result.image), series.crop or series.shape))
        assert len(images) == series.count
        return np.array(images)

    return solve


@pytest.fixture(params=["file", "stream"])
def reconstruct(request, tmp_path, solve):
    """From a header and acquisitions to the (frame, y, x) magnitudes of each series, by either way in."""
    numbers = itertools.count()

    def from_file(xml, acquisitions, units=None):
        path = scans.write_hdf5(tmp_path / f"{next(numbers)}.h5", xml, acquisitions)
        return [solve(series) for series in read_mrd(path, ReadOptions(trajectory_units=units))]

    def from_stream(xml, acquisitions, units=None):
        config = units and f'{{"trajectory_units": "{units}"}}'
        images, texts = exchange(request.getfixturevalue("scanner_server"), scans.stream(xml, acquisitions, config))
        if texts:
            raise SblmriError("".join(texts))
        series = {}
        for image in images:
            series.setdefault((image.slice, image.contrast, image.set), []).append(image.data[0, 0])
        return [np.array(series[key]) for key in sorted(series)]

    return from_file if request.param == "file" else from_stream
