"""The page's routes stay out of the published schema, so they are given one here, for schemathesis."""

import os

import schemathesis
from fastapi import FastAPI
from hypothesis import HealthCheck, given, settings
from pydantic.json_schema import models_json_schema
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error

from sblmri.operators.fourier import to_kspace
from sblmri_service.http.models import AskedOptions
from sblmri_service.http.viewer import answers, job_routes, overview, scan_routes, session_routes, upload_routes
from tests.viewer.sessions import FAILING_SEED, Session
from tests.viewer.uploading import IMAGES, cfl_pair, upload

PREFIX = "/v1/internal"
EXAMPLES = int(os.environ.get("SBLMRI_TEST_EXAMPLES", 4))
BODIES = {
    "/sessions/{id}/reruns": AskedOptions,
    "/uploads": upload_routes.NewUpload,
    "/uploads/{id}/reading": answers.Answers,
    "/uploads/{id}/jobs": upload_routes.NewJob,
}


def internal_schema():
    app = FastAPI()
    for module in (overview, scan_routes, session_routes, job_routes, upload_routes):
        app.include_router(module.router, prefix=PREFIX)
    schema = app.openapi()
    place = "#/components/schemas/{model}"
    references, models = models_json_schema([(model, "validation") for model in BODIES.values()], ref_template=place)
    schema["components"]["schemas"] |= models["$defs"]
    for path, model in BODIES.items():
        content = {"application/json": {"schema": references[model, "validation"]}}
        schema["paths"][PREFIX + path]["post"]["requestBody"] = {"required": True, "content": content}
    del schema["paths"][f"{PREFIX}/demo"]  # It takes no input, and streams for minutes.
    return schema


def test_the_routes_are_not_published(http):
    assert [path for path in http.get("/openapi.json").json()["paths"] if path.startswith(PREFIX)] == []


def test_no_input_gives_a_server_error(http, server):
    session = Session(http).send().send(seed=FAILING_SEED)

    def fuzz(operation):
        @settings(max_examples=EXAMPLES, suppress_health_check=list(HealthCheck))
        @given(operation.as_strategy() | operation.as_strategy(GenerationMode.NEGATIVE))
        def run(case):
            opened = upload(http, cfl_pair("k", to_kspace(IMAGES[:1])), 2**20) if "/uploads/" in case.path else None
            if "/sessions/" in case.path or "/scans/" in case.path or opened:
                case.path_parameters["id"] = opened.rpartition("/")[2] if opened else session.id
            response = case.call_and_validate(base_url=server.url, checks=[not_a_server_error], timeout=240)
            if case.path.endswith("/uploads") and response.status_code == 201:
                opened = f"{PREFIX}/uploads/{response.json()['id']}"
            if opened:
                http.delete(opened)
            for job in http.get(f"{PREFIX}/overview").json()["jobs"]:
                http.delete(f"{PREFIX}/jobs/{job['id']}")

        run()

    operations = [result.ok() for result in schemathesis.openapi.from_dict(internal_schema()).get_all_operations()]
    assert len(operations) > len(BODIES)
    for operation in operations:
        fuzz(operation)
