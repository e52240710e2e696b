"""The page's routes stay out of the published schema, so they are given one here, for schemathesis."""

import os

import numpy as np
import schemathesis
from fastapi import FastAPI
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error

from sblmri.operators.fourier import to_kspace
from sblmri_service.http.importing import NewScan
from sblmri_service.http.scans import NewRerun
from sblmri_service.http.viewer import overview, scan_routes, session_routes
from tests.viewer.sessions import FAILING_SEED, Session
from tests.viewer.uploading import IMAGES, cfl_pair, saved, start_import, upload

PREFIX = "/v1/internal"
EXAMPLES = int(os.environ.get("SBLMRI_TEST_EXAMPLES", 4))


def internal_schema():
    app = FastAPI()
    for module in (overview, scan_routes, session_routes):  # The demo takes no input, and streams for minutes.
        app.include_router(module.router, prefix=PREFIX)
    return app.openapi()


def test_the_routes_are_not_published(http):
    assert [path for path in http.get("/openapi.json").json()["paths"] if path.startswith(PREFIX)] == []


def test_no_input_gives_a_server_error(http, server):
    session = Session(http).send().send(seed=FAILING_SEED)

    def fuzz(operation):
        @settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck))
        @given(operation.as_strategy() | operation.as_strategy(GenerationMode.NEGATIVE))
        def run(case):
            if "/sessions/" in case.path or "/scans/" in case.path:
                case.path_parameters["id"] = session.id
            case.call_and_validate(base_url=server.url, checks=[not_a_server_error], timeout=240)

        run()

    operations = [result.ok() for result in schemathesis.openapi.from_dict(internal_schema()).get_all_operations()]
    assert len(operations) > 4
    for operation in operations:
        fuzz(operation)


@settings(max_examples=4 * EXAMPLES, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_no_options_of_an_import_or_a_rerun_give_a_server_error(http, data):
    values = st.sampled_from([None, True, -1, 0, 1, 2, 0.5, 1e300, 2**70, "", "0,6", "k.cfl", "sbl", "radial", [4, 4]])
    options = data.draw(st.dictionaries(st.sampled_from(sorted(NewScan.model_fields)), values, max_size=2))
    files = data.draw(
        st.sampled_from([cfl_pair("k", to_kspace(IMAGES[:1])), {"a.npz": saved(np.savez, images=IMAGES[:1])}])
    )
    path = upload(http, files, 2**20)
    replies = [start_import(http, path, **options)]
    if replies[0].is_success:
        changes = data.draw(st.dictionaries(st.sampled_from(sorted(NewRerun.model_fields)), values, max_size=2))
        replies.append(http.post(f"{replies[0].headers['location']}/reruns", json=changes))
    for reply in replies:
        assert reply.status_code < 500
        if reply.is_success:
            assert "server's log" not in (
                http.post(f"{reply.headers['location']}/stop").json()["origin"]["error"] or ""
            )
    http.delete(path)
