"""Compares what two versions print, where the later one may add to it."""

import json


def json_lines(text):
    return [json.loads(line) for line in text.splitlines()]


def leaves(data, path=""):
    """Each value that holds no other, with the way to it."""
    if isinstance(data, dict):
        for key, value in data.items():
            yield from leaves(value, f"{path}.{key}")
    elif isinstance(data, list):
        for value in data:
            kind = value.get("type", "") if isinstance(value, dict) else ""
            yield from leaves(value, f"{path}[{kind}]")
    yield path, None if isinstance(data, dict | list) else data


def fields(data):
    """Every field, and the JSON type of those that have a value."""
    found = set()
    for path, value in leaves(data):
        found.add(path)
        if value is not None:
            found.add(f"{path}: {'float' if type(value) is int else type(value).__name__}")
    return found


def assert_no_field_lost(before, after):
    lost = fields(before) - fields(after)
    assert before and not lost, f"lost: {sorted(lost)}"
