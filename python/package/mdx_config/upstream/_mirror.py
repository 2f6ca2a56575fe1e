"""Puts our values into upstream's `AppConfig`, so that each read sees the old ones or the new.

That class caches what it computes from its lists. If the lists change under a read, the read can
mix old and new values, and can put an old one back into a cache that has just been cleared. So no
list is changed. Each step makes a *generation*, a private copy with lists and caches of its own,
and the object that the application holds passes every read on to the latest. A read that is under
way ends on the generation that it began on.
"""

import copy
import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

from .. import _native
from .._config import Config
from .._handlers import Change
from .._log import logger
from .._snapshot import Snapshot
from ._items import Address, edited, values_of

# Upstream's class, which is not there to be imported when this package is checked.
AppConfig: TypeAlias = Any

_LOGGED_CHANGES = 20

# Besides the cached ones.
_FORWARDED_ATTRIBUTES = ("app", "sensors")
_FORWARDED_METHODS = ("to_mutable_snapshot", "invalidate_caches", "__copy__", "__deepcopy__")


class Generation(NamedTuple):
    config: AppConfig
    # What has come from the baseline or from us. The application's own `set_app_config` is not in
    # it, and so stands until that key is changed.
    values: Mapping[Address, str]
    # The sensors that the baseline lists.
    listed: frozenset[str]


class Mirror:
    """The generations of one `AppConfig`. One monitor or listener at a time feeds it."""

    @staticmethod
    def of(config: AppConfig) -> "Mirror":
        """Takes the config over, unless that has been done."""
        mirror: Mirror | None = getattr(type(config), "_mdx_mirror", None)
        if mirror is not None:
            return mirror
        listed = frozenset(sensor.id for sensor in config.sensors)
        return Mirror(config, values_of(config), listed)

    def __init__(
        self, config: AppConfig, values: Mapping[Address, str], listed: frozenset[str]
    ) -> None:
        config.invalidate_caches()
        self.generation = Generation(copy.copy(config), values, listed)
        # The process whose listener feeds the config.
        self.listener_pid: int | None = None
        self._fields: dict[str, object] = config.__dict__
        self._is_complete = False
        # The object keeps its identity, since much of the application holds a reference to it.
        object.__setattr__(config, "__class__", _forwarding_class(type(config), self))

    def follow(self, source: Config) -> None:
        self._is_complete = False
        source._add_handler(self._on_change, _native.Filter.every_change())

    def _on_change(self, now: Snapshot, changes: list[Change]) -> None:
        # No listener has written the directory yet, and the config knows better than the defaults.
        if now.version == 0:
            return
        before = self.generation
        edits = {(change.sensor, change.name): change.value for change in changes}
        if not self._is_complete:
            # The first changes are all that is set, so what they lack has been removed.
            edits = dict.fromkeys(before.values) | edits
        # No update can change the other keys, so for those the application's own file stands.
        allowlist = set(now._native.allowlist())
        edits = {
            (sensor, name): text
            for (sensor, name), text in edits.items()
            if (sensor is not None, name) in allowlist and before.values.get((sensor, name)) != text
        }
        if edits:
            self._advance(before, edits)
            _log_step(now.version, before.values, edits)
        self._is_complete = True

    def _advance(self, before: Generation, edits: dict[Address, str | None]) -> None:
        config = copy.copy(before.config)
        config.app, config.sensors = edited(config, edits, before.listed)
        config.invalidate_caches()
        values = dict(before.values)
        for key, text in edits.items():
            if text is None:
                del values[key]
            else:
                values[key] = text
        self.generation = Generation(config, values, before.listed)
        self.show_fields()

    def show_fields(self) -> None:
        """For pydantic, which reads fields straight from the object when it serializes it."""
        latest = vars(self.generation.config)
        self._fields.update({name: latest[name] for name in self._fields})


def _log_step(
    version: int, before: Mapping[Address, str], edits: Mapping[Address, str | None]
) -> None:
    changes = []
    for (sensor, name), text in itertools.islice(edits.items(), _LOGGED_CHANGES):
        key = name if sensor is None else f"{name} of {sensor!r:.100}"
        changes.append(f"{key}: {before.get((sensor, name))!r:.200} -> {text!r:.200}")
    if len(edits) > len(changes):
        changes.append(f"and {len(edits) - len(changes)} more")
    logger().info("applied config version %d: %s", version, "; ".join(changes))


def _forwarding_class(original: type, mirror: Mirror) -> type:
    """A subclass for one object, whose reads go to the mirror's latest generation."""

    def forward(name: str) -> Callable[..., Any]:
        @functools.wraps(getattr(original, name), (*functools.WRAPPER_ASSIGNMENTS, "cache_clear"))
        def method(_: AppConfig, /, *arguments: Any, **keywords: Any) -> Any:
            return getattr(mirror.generation.config, name)(*arguments, **keywords)

        return method

    def assign(_: AppConfig, name: str, value: object) -> None:
        setattr(mirror.generation.config, name, value)
        mirror.show_fields()

    def reduce(_: AppConfig, protocol: int) -> tuple[Callable[..., AppConfig], tuple[object, ...]]:
        config, values, listed = mirror.generation
        return _unpickle, (copy.copy(config), values, listed)

    attributes = list(_FORWARDED_ATTRIBUTES)
    methods = [name for name in _FORWARDED_METHODS if hasattr(original, name)]
    members = {name: it for base in reversed(original.__mro__) for name, it in vars(base).items()}
    for name, member in members.items():
        if isinstance(member, functools.cached_property):
            attributes.append(name)
        elif callable(member) and hasattr(member, "cache_clear"):
            methods.append(name)

    # Its members are added afterwards, so that pydantic takes none of them for a field.
    subclass = type(original.__name__, (original,), {"__module__": __name__, "__slots__": ()})
    added: dict[str, object] = {
        "_mdx_mirror": mirror,
        "__setattr__": assign,
        "__delattr__": lambda _, name: delattr(mirror.generation.config, name),
        # Any other object that is made from this class is a plain one, with values of its own.
        "__new__": lambda _, /, **fields: original(**fields),
        "__pydantic_validator__": getattr(original, "__pydantic_validator__", None),
        "__reduce_ex__": reduce,
    }
    for name in attributes:
        added[name] = property(operator.attrgetter(f"_mdx_mirror.generation.config.{name}"))
    for name in methods:
        added[name] = forward(name)
    for name, member in added.items():
        setattr(subclass, name, member)
    return subclass


def _unpickle(
    config: AppConfig, values: Mapping[Address, str], listed: frozenset[str]
) -> AppConfig:
    """The config in a worker that has been spawned."""
    Mirror(config, values, listed)
    return config
