"""Strict readers of what the daemons say of themselves: metrics, and the OpenAPI description."""

import contextlib
import http.client
import re

_LABEL = r'([a-z_]+)="((?:[^"\\\n]|\\[\\"n])*)"'
_SAMPLE = re.compile(rf"(lazyctrl_[a-z_]+)(?:\{{({_LABEL}(?:,{_LABEL})*)\}})? (?P<value>[-+.e0-9]+)")
_TYPES = {
    "string": [str],
    "integer": [int],
    "number": [int, float],
    "boolean": [bool],
    "null": [type(None)],
    "array": [list],
    "object": [dict],
}


def read_metrics(text):
    """Maps a name without its prefix, or a tuple of that and the labels' values, to the value."""
    *lines, last = text.split("\n")
    assert last == ""
    families, found = [], {}
    for before, line in zip(["", *lines], lines, strict=False):
        if line.startswith("# TYPE"):
            name, kind = line.split()[2:]
            assert before.startswith(f"# HELP {name} ") and name not in families
            assert kind == ("counter" if name.endswith("_total") else "gauge")
            families.append(name)
        elif not line.startswith("# HELP"):
            sample = _SAMPLE.fullmatch(line)
            assert sample and sample[1] == families[-1], line
            labels = [
                re.sub(r"\\(.)", lambda escape: escape[1].replace("n", "\n"), value)
                for _, value in re.findall(_LABEL, sample[2] or "")
            ]
            name = sample[1].removeprefix("lazyctrl_")
            key = (name, *labels) if labels else name
            assert key not in found
            found[key] = float(sample["value"])
    return found


def check_answer(description, path, answer):
    """Unlike a client, this takes no key that is not described."""
    (operation,) = description["paths"][path].values()

    def check(value, schema, where):
        if "$ref" in schema:
            schema = description["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        kinds = schema["type"] if isinstance(schema["type"], list) else [schema["type"]]
        assert any(type(value) in _TYPES[kind] for kind in kinds), f"{where} is {value!r}"
        assert value in schema.get("enum", [value]), f"{where} is {value!r}"
        for item in value if isinstance(value, list) else ():
            check(item, schema["items"], f"{where}[]")
        if isinstance(value, dict):
            assert set(schema.get("required", ())) <= value.keys(), f"{where} lacks a key"
            for key, item in value.items():
                part = schema.get("properties", {}).get(key, schema.get("additionalProperties"))
                assert part, f"{where}.{key} is not described"
                if part is not True:
                    check(item, part, f"{where}.{key}")

    check(answer, operation["responses"]["200"]["content"]["application/json"]["schema"], path)


def scrape(lab, node, port):
    """The metrics of a lab's daemon."""
    with (
        lab.sandbox.inside(node),
        contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as link,
    ):
        link.request("GET", "/metrics")
        return read_metrics(link.getresponse().read().decode())
