"""Dynamic configuration for Kafka-based analytics services.

A worker follows its replica's config directory with a `Monitor`::

    from mdx_config import Monitor, keys

    with Monitor() as config:
        now = config.snapshot()  # one for each frame or batch
        max_points = now[keys.BEHAVIOR_MAX_POINTS]
        mph = now.sensor("cam-7")[keys.ANOMALY_SPEED_VIOLATION]["mphThreshold"]

The replica's main process writes that directory with a `Listener`. An application built on VSS
behavior-analytics needs neither: it imports `mdx_config.upstream`.

The package logs to the logger ``mdx_config``.
"""

from . import keys
from ._config import Config
from ._handlers import Change
from ._listener import Listener, ListenerStatus
from ._monitor import Monitor, MonitorStatus
from ._native import Error
from ._snapshot import AppKey, Sensor, SensorKey, Snapshot

__all__ = [
    "AppKey",
    "Change",
    "Config",
    "Error",
    "Listener",
    "ListenerStatus",
    "Monitor",
    "MonitorStatus",
    "Sensor",
    "SensorKey",
    "Snapshot",
    "keys",
]
