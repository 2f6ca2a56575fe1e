"""Turns the catalog on stdin, as `mdx-config keys --json` prints it, into `mdx_config/keys.py`."""

import json
import re
import sys
import textwrap
from typing import Any

HEAD = '''"""The built-in keys, each with the type that it reads as.

`scripts/generate` writes this file.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal, TypedDict

from ._snapshot import AppKey, SensorKey
'''

TYPES = {
    "bool": "bool",
    "int": "int",
    "float": "float",
    "text": "str",
    "non_empty_string": "str",
    "string_list": "frozenset[str]",
    "datetime": "datetime",
}


def constant(name: str) -> str:
    """As the Rust crate names it."""
    # Upstream has one key in both spellings.
    if "_" in name:
        return f"{name.upper()}_SNAKE_CASE"
    return re.sub(r"(?<=[a-z])(?=[A-Z0-9])", "_", name).upper()


def type_of(key: dict[str, Any]) -> str:
    rule = key["rule"]
    if rule["type"] == "object":
        name = str(rule["schema"]) if rule["fields"] else "Mapping[str, Any]"
    elif rule["type"] == "enum":
        name = f"Literal{json.dumps(rule['values'])}"
    else:
        name = TYPES[rule["type"]]
    return name if key["default"] is not None else f"{name} | None"


def typed_dict(rule: dict[str, Any]) -> str:
    lines = [
        f"    {field['name']}: {TYPES.get(field['type'], 'object')}" for field in rule["fields"]
    ]
    return "\n".join([f"\nclass {rule['schema']}(TypedDict):", *lines, ""])


def declaration(key: dict[str, Any]) -> str:
    kind = "AppKey" if key["scope"] == "app" else "SensorKey"
    description = "\n".join(textwrap.wrap(key["description"], 94))
    return f'{constant(key["name"])} = {kind}[{type_of(key)}]("{key["name"]}")\n"""{description}"""'


def module(catalog: dict[str, Any]) -> str:
    keys = catalog["keys"]
    classes = [typed_dict(key["rule"]) for key in keys if key["rule"].get("fields")]
    return "\n".join([HEAD, *classes, "", *map(declaration, keys), ""])


if __name__ == "__main__":
    sys.stdout.write(module(json.load(sys.stdin)))
