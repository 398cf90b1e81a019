import json

from stagewise.registry.demo import FINISHED, PROTOCOL, WEBHOOK_HOST, seed_demo
from tests.support.service import Service, ok
from tests.support.shared import ROOT
from tests.support.simulate import finish
from tests.support.spec import operations, send_example


def test_the_committed_spec_is_fresh(stateless):
    committed = json.loads((ROOT / "openapi/openapi.json").read_text())
    assert ok(stateless.get("/openapi.json")) == committed, "Run `make openapi`."


def test_every_operation_is_described_and_typed():
    for _, path, operation in operations():
        assert len(operation["description"].partition("**Roles")[0]) > 30, path
        for status, response in operation["responses"].items():
            assert status == "204" or all(media["schema"] for media in response["content"].values()), path


def test_every_example_succeeds_on_the_demo(sqlite_url):
    with Service(sqlite_url, webhook_hosts=WEBHOOK_HOST) as service:
        with service.database.writing() as session:
            keys = seed_demo(session, service.settings)
        # This service has no workers, and a report needs the demo's simulation to be done.
        finish(service, FINISHED, PROTOCOL | {"runs": 2000, "seed": 1})
        for method, path, operation in operations() * 2:
            role = "admin" if operation.get("x-roles") == ["admin"] else "statistician"
            response = send_example(service.client(keys[role]), method, path, operation)
            assert response.is_success, (method, path, response.text)


def test_swagger_ui_is_served_from_the_service_itself(stateless):
    page = stateless.get("/").text
    assert "https://" not in page
    assert '"validatorUrl": null' in page
    assert '"persistAuthorization": false' in page
    assert "SwaggerUIBundle" in stateless.get("/swagger/swagger-ui-bundle.js").text
