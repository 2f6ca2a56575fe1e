"""Reads."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Generic, TypeVar, overload

from . import _native

T = TypeVar("T")

DEFAULT_SENSOR = "default"


class AppKey(str, Generic[T]):
    """The name of an app-wide key, which tells a type checker what it reads as."""

    __slots__ = ()


class SensorKey(str, Generic[T]):
    """The name of a per-sensor key, which tells a type checker what it reads as."""

    __slots__ = ()


def _is_text(key: object) -> bool:
    """A string with half of a surrogate pair is no text, and names nothing."""
    return isinstance(key, str) and key.encode(errors="replace").decode() == key


class _Section(Mapping[str, Any]):
    """The values of the app or of one sensor. Each is converted when it is first read."""

    __slots__ = ("_native", "_sensor", "_values")

    def __init__(self, native: _native.Snapshot, sensor: str | None) -> None:
        self._native = native
        self._sensor = sensor
        self._values: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Any:
        try:
            return self._values[key]
        except KeyError:
            pass
        if not _is_text(key):
            raise KeyError(key)
        value = self._values[key] = self._native.read(self._sensor, key)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self._native.names(self._sensor))

    def __len__(self) -> int:
        return len(self._native.names(self._sensor))

    def text(self, key: str) -> str | None:
        """The value as it was written, or None if there is none."""
        return self._native.text(self._sensor, key) if _is_text(key) else None


class Sensor(_Section):
    """One sensor's values: its own, else those of the sensor `default`, else the built-in ones."""

    __slots__ = ()

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, key: SensorKey[T]) -> T: ...
        @overload
        def __getitem__(self, key: str) -> Any: ...
        def __getitem__(self, key: str) -> Any: ...

    def __repr__(self) -> str:
        return f"<Sensor at version {self._native.version()}>"


class Snapshot(_Section):
    """The whole config at one moment, as a mapping of the app's keys. It never changes."""

    __slots__ = ("_default", "_sensors")

    def __init__(self, native: _native.Snapshot) -> None:
        super().__init__(native, None)
        self._default = Sensor(native, DEFAULT_SENSOR)
        self._sensors: dict[str, Sensor] = {}

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, key: AppKey[T]) -> T: ...
        @overload
        def __getitem__(self, key: str) -> Any: ...
        def __getitem__(self, key: str) -> Any: ...

    @property
    def version(self) -> int:
        """The number of the last applied step. Each replica counts for itself."""
        return self._native.version()

    @property
    def revision(self) -> int | None:
        """The service's revision whose overrides this has, to log beside the program's output.

        It is None with no service, while the replica differs from the service, and in the first
        moments after a change.
        """
        return self._native.revision()

    def sensor(self, id: str) -> Sensor:
        """A sensor's values. Any id will do."""
        sensor = self._sensors.get(id)
        if sensor is not None:
            return sensor
        # Only sensors that the config has are kept, so that ids from the data cannot fill memory.
        try:
            if not self._native.has_sensor(id):
                return self._default
        except UnicodeEncodeError:
            return self._default
        sensor = self._sensors[id] = Sensor(self._native, id)
        return sensor

    def sensor_ids(self) -> list[str]:
        """The sensors that have values of their own, in the order of their arrival."""
        return self._native.sensor_ids()

    def __repr__(self) -> str:
        return f"<Snapshot at version {self.version}>"
