"""An `AppConfig` with one member of each kind that upstream's has."""

import functools

from pydantic import BaseModel, ConfigDict, computed_field


class KeyValuePair(BaseModel):
    name: str = ""
    value: str = ""


class AppSensorConfig(BaseModel):
    id: str = "???"
    configs: list[KeyValuePair] = []


class KafkaSection(BaseModel):
    brokers: str = ""
    topics: list[KeyValuePair] = []


def during_a_read():
    """A test puts an update here, just where a thread could be switched out."""


def first(pairs, name):
    found = next((pair.value for pair in pairs if pair.name == name), None)
    during_a_read()
    return found


def put(pairs, name, value):
    if pair := next((pair for pair in pairs if pair.name == name), None):
        pair.value = value
    else:
        pairs.append(KeyValuePair(name=name, value=value))


class AppConfig(BaseModel):
    model_config = ConfigDict(extra="forbid")

    app: list[KeyValuePair] = []
    sensors: list[AppSensorConfig] = []
    kafka: KafkaSection = KafkaSection()
    mqtt: dict[str, str] = {}

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    @computed_field
    @functools.cached_property
    def behavior_max_points(self) -> int:
        return int(self.get_app_config("behaviorMaxPoints", "200"))

    @computed_field
    @functools.cached_property
    def smoothing(self) -> tuple[int, int]:
        """Made of several keys, as `space_analytics` is."""
        names = ("trajSmoothMinPoints", "trajSmoothWindowSize")
        return tuple(int(self.get_app_config(name, "5")) for name in names)

    @functools.cache
    def get_app_config(self, key, default_value=""):
        found = first(self.app, key)
        return default_value if found is None else found

    @functools.cache
    def get_kafka_topic(self, key, default_value=""):
        return first(self.kafka.topics, key) or default_value

    @functools.cache
    def get_sensor_config(self, key, default_value="", sensor_id="default"):
        own = first(self._configs_of(sensor_id), key)
        if own is not None:
            return own
        return first(self._configs_of("default"), key) or default_value

    @functools.cache
    def sensor_min_frames(self, sensor_id):
        return int(self.get_sensor_config("sensorMinFrames", "5", sensor_id))

    def _configs_of(self, sensor_id):
        return next((sensor.configs for sensor in self.sensors if sensor.id == sensor_id), [])

    def set_app_config(self, key, value):
        put(self.app, key, value)

    def set_sensor_config(self, key, value, sensor_id="default"):
        if all(sensor.id != sensor_id for sensor in self.sensors):
            self.sensors.append(AppSensorConfig(id=sensor_id))
        put(self._configs_of(sensor_id), key, value)

    def invalidate_caches(self):
        for name, member in vars(AppConfig).items():
            if isinstance(member, functools.cached_property):
                vars(self).pop(name, None)
            elif hasattr(member, "cache_clear"):
                member.cache_clear()

    def to_mutable_snapshot(self):
        return self.model_dump(include={"app", "sensors"})
