"""New `app` and `sensors` lists for an `AppConfig`. The old ones are never changed."""

from collections import defaultdict
from collections.abc import Mapping, Set
from importlib import import_module
from typing import Any

# The sensor, or None for the app, and the key.
Address = tuple[str | None, str]
# By key: the new text, or None to remove it.
Edits = dict[str, str | None]


def values_of(config: Any) -> dict[Address, str]:
    """Of a name or a sensor that is there twice the first counts, as in upstream's reads."""
    sections: dict[str | None, list[Any]] = {None: config.app}
    for sensor in config.sensors:
        sections.setdefault(sensor.id, sensor.configs)
    values: dict[Address, str] = {}
    for section, pairs in sections.items():
        for pair in pairs:
            values.setdefault((section, pair.name), pair.value)
    return values


def edited(
    config: Any, changes: Mapping[Address, str | None], listed: Set[str]
) -> tuple[list[Any], list[Any]]:
    """Both lists after the changes. A sensor that loses its last item goes, unless `listed`."""
    schema = import_module("mdx.analytics.core.schema.config")
    sections: dict[str | None, Edits] = defaultdict(dict)
    for (section, name), text in changes.items():
        sections[section][name] = text
    app = _edited_pairs(schema, config.app, sections.pop(None, {}))

    sensors = []
    for sensor in config.sensors:
        edits = sections.pop(sensor.id, None)
        if edits is None:
            sensors.append(sensor)
            continue
        configs = _edited_pairs(schema, sensor.configs, edits)
        if configs or sensor.id in listed:
            sensors.append(schema.AppSensorConfig(id=sensor.id, configs=configs))
    for section, edits in sections.items():
        if configs := _edited_pairs(schema, [], edits):
            sensors.append(schema.AppSensorConfig(id=section, configs=configs))
    return app, sensors


def _edited_pairs(schema: Any, pairs: list[Any], edits: Edits) -> list[Any]:
    """A changed item keeps its place, and new ones go to the end."""
    left = dict(edits)
    result = []
    for pair in pairs:
        if pair.name not in edits:
            result.append(pair)
        elif (text := left.pop(pair.name, None)) is not None:
            result.append(schema.KeyValuePair(name=pair.name, value=text))
    for name, text in left.items():
        if text is not None:
            result.append(schema.KeyValuePair(name=name, value=text))
    return result
