"""What the API pages of both services show. tests/dashboard drives them in a browser."""

import httpx
import pytest

from equivar.study.load import load_study
from equivar.web.credentials import bearer
from equivar_trainer.service.app import create_app
from equivar_trainer.service.submission import JOB_EXAMPLES, JobRequest, unpack
from tests.grid.rig import Rig
from tests.helpers import droop_bundle

TOKEN = "only-for-tests"


@pytest.fixture(params=["grid", "trainer"])
async def service(request, study, tmp_path):
    with Rig(tmp_path) as rig:
        if request.param == "grid":
            rig.serve(study, token=TOKEN)
            options = {"base_url": rig.url}
        else:
            app = create_app(study, tmp_path, models=droop_bundle(study), token=TOKEN)
            options = {"base_url": "http://localhost", "transport": httpx.ASGITransport(app)}
        async with httpx.AsyncClient(**options, trust_env=False) as client:
            yield client


def has_example(media, schemas):
    schema = media["schema"]
    named = schemas.get(schema.get("$ref", "").rpartition("/")[2], {})
    return any(place.get("examples") for place in (media, schema, named))


async def test_every_operation_has_a_description_and_every_body_an_example(service):
    document = (await service.get("/openapi.json", headers=bearer(TOKEN))).json()
    operations = {
        f"{method} {path}": operation
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    }
    bodies = {
        name: operation["requestBody"]["content"]["application/json"]
        for name, operation in operations.items()
        if "requestBody" in operation
    }
    schemas = document["components"]["schemas"]
    assert "post /v1/jobs" in bodies
    assert [name for name, each in operations.items() if not each.get("description")] == []
    assert [name for name, media in bodies.items() if not has_example(media, schemas)] == []


async def test_the_pages_need_no_token_but_open_nothing_else(service):
    page = await service.get("/docs/", follow_redirects=True)
    rules = dict(rule.split(" ", 1) for rule in page.headers["content-security-policy"].split("; "))
    assert (page.status_code, page.url.path) == (200, "/docs")
    assert rules["default-src"] == rules["frame-ancestors"] == "'none'"
    assert rules["script-src"] == rules["connect-src"] == "'self'"
    assert "SwaggerUIBundle" in (await service.get("/docs/swagger-ui-bundle.js")).text
    assert (await service.get("/docs/__init__.py")).status_code == 404
    assert (await service.get("/openapi.json")).status_code == 401


def test_the_example_of_a_sent_study_can_be_read(tmp_path):
    unpack(JobRequest(**JOB_EXAMPLES["sent"]["value"]), tmp_path)
    day = load_study(tmp_path, confined=True).train[0:4]
    assert day.der_kw[:, 0].tolist() == [0, 50, 480, 60]
