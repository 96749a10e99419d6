"""The OpenAPI document is the API's reference, so everything in it needs a description."""

import pytest


@pytest.fixture(scope="module")
def document(http):
    return http.get("/openapi.json").json()


def undescribed(parts):
    assert parts
    return [name for name, part in parts.items() if not part.get("description", "").strip()]


def fields_in(schema, path):
    """At any depth, so that an object without a schema of its own counts too."""
    if isinstance(schema, list):
        for member in schema:
            yield from fields_in(member, path)
    elif isinstance(schema, dict):
        for name, field in schema.get("properties", {}).items():
            yield f"{path}.{name}", field
            yield from fields_in(field, f"{path}.{name}")
        for key in ("items", "additionalProperties", "anyOf", "oneOf", "allOf"):
            yield from fields_in(schema.get(key), path)


def operations_in(document):
    return {
        f"{method.upper()} {path}": operation
        for path, operations in document["paths"].items()
        for method, operation in operations.items()
    }


def test_every_schema_and_field_is_described(document):
    schemas = document["components"]["schemas"]
    fields = dict(field for name, schema in schemas.items() for field in fields_in(schema, name))
    assert not (missing := undescribed(schemas | fields)), ", ".join(missing)


def test_every_operation_and_parameter_is_described(document):
    operations = operations_in(document)
    parameters = {
        f"{parameter['name']} of {name}": parameter
        for name, operation in operations.items()
        for parameter in operation.get("parameters", ())
    }
    assert not (missing := undescribed(operations | parameters)), ", ".join(missing)


def test_every_tag_is_described(document):
    used = {tag for operation in operations_in(document).values() for tag in operation["tags"]}
    assert used == {tag["name"] for tag in document["tags"] if tag["description"]}


@pytest.mark.parametrize(
    ("route", "body", "advice"),
    [
        ("items/find", {"txt": ""}, "the valid ones are limit, text"),
        ("items/find?limit=1", {}, "this route takes no query parameters"),
        ("build?timeout=1", {}, "the valid ones are wait"),
        (
            "build",
            {"methods": {"hnsw": {}}},
            "the valid ones are ball, extremes, graph, lsh, ordering, pivots, projections",
        ),
        (
            "build",
            {"methods": {"graph": {"M": 16}}},
            "the valid ones are build_candidates, candidates, degree",
        ),
        (
            "recommend/batch",
            {"queries": [{"avoid": {"ids": [], "within": 1, "radius": 1}}]},
            "the valid ones are ids, within",
        ),
        (
            "recommend",
            {"like": [{"id": 1, "wieght": 1}]},
            "the valid ones are id, index, sparse, vector, weight, or else half_life, id, last, "
            "sets, weight",
        ),
    ],
)
def test_an_unknown_field_is_refused_with_the_valid_names(http, name, route, body, advice):
    reply = http.post(f"/v1/indexes/{name}/{route}", json=body)
    assert reply.json()["detail"].endswith(f": there is no such field; {advice}")
