import itertools
import json

import numpy as np
import pytest

from sblmri import SblmriError
from sblmri.data.series import ReadOptions
from sblmri.io.mrd.file import read_mrd
from tests.support import scans
from tests.support.scanner import exchange, shared_server


@pytest.fixture(scope="session")
def scanner_server(tmp_path_factory):
    return shared_server(tmp_path_factory.getbasetemp())


@pytest.fixture(params=["file", "stream"])
def reconstruct(request, tmp_path):
    """From a header and acquisitions to the (frame, y, x) magnitudes of each series, by either way in."""
    numbers = itertools.count()

    def from_file(xml, acquisitions, **options):
        path = scans.write_hdf5(tmp_path / f"{next(numbers)}.h5", xml, acquisitions)
        return [scans.solved(series) for series in read_mrd(path, ReadOptions(**options))]

    def from_stream(xml, acquisitions, **options):
        config = json.dumps(options) if options else None
        images, texts = exchange(request.getfixturevalue("scanner_server"), scans.stream(xml, acquisitions, config))
        if texts:
            raise SblmriError("".join(texts))
        series = {}
        for image in images:
            series.setdefault((image.slice, image.contrast, image.set), []).append(image.data[0, 0])
        return [np.array(series[key]) for key in sorted(series)]

    return from_file if request.param == "file" else from_stream
