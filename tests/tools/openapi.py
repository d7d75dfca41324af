"""Checks openapi.json, and that exchanges.json covers its routes and keeps to it."""

import json
from pathlib import Path

from jsonschema import validate
from openapi_spec_validator import validate as validate_description

description = json.loads(Path("openapi.json").read_text())
validate_description(description)


def check(value, part):
    schema = part["content"]["application/json"]["schema"]
    validate(value, {**schema, "components": description["components"]})


unused = set(description["paths"])
for exchange in json.loads(Path("exchanges.json").read_text()):
    path = exchange["path"].split("?")[0]
    unused.discard(path)
    operation = description["paths"][path]["post" if exchange["request"] else "get"]
    if exchange["request"]:
        check(exchange["request"], operation["requestBody"])
    error = description["components"]["responses"]["Error"]
    check(
        exchange["response"], operation["responses"].get(str(exchange["status"]), error)
    )
assert not unused, unused
