"""The committed OpenAPI file, as operations with their examples."""

import json

from tests.support.shared import ROOT


def spec():
    return json.loads((ROOT / "openapi/openapi.json").read_text())


def operations():
    paths = spec()["paths"]
    return [
        (method, path, operation) for path, methods in paths.items() for method, operation in methods.items()
    ]


def send_example(client, method, path, operation):
    """What "Try it out" sends."""
    values = {"path": {}, "query": {}}
    for parameter in operation.get("parameters", []):
        if parameter["required"]:
            values[parameter["in"]][parameter["name"]] = parameter["examples"]["demo"]["value"]
    content = operation.get("requestBody", {}).get("content", {})
    body = {}
    if "application/json" in content:
        body["json"] = content["application/json"]["examples"]["demo"]["value"]
    elif content:
        form = spec()["components"]["schemas"][
            content["multipart/form-data"]["schema"]["$ref"].rpartition("/")[2]
        ]
        body["data"] = {
            name: field["examples"][0] for name, field in form["properties"].items() if "examples" in field
        }
        body["files"] = {"file": (ROOT / "examples/adtte.csv").read_bytes()}
    return client.request(method, path.format(**values["path"]), params=values["query"], **body)
