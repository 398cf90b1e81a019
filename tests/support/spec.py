"""The committed OpenAPI file, as operations with their examples."""

import json

from tests.support.shared import ROOT


def operations():
    paths = json.loads((ROOT / "openapi/openapi.json").read_text())["paths"]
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
    body = {"json": content["application/json"]["examples"]["demo"]["value"]} if content else {}
    return client.request(method, path.format(**values["path"]), params=values["query"], **body)
