"""What a type checker makes of the package. mypy checks this file, and nothing runs it."""

from datetime import datetime
from typing import Any, Literal, assert_type

from mdx_config import AppKey, Change, Monitor, Snapshot, keys

with Monitor() as config:
    assert_type(config, Monitor)
    now = config.snapshot()
    assert_type(now[keys.BEHAVIOR_MAX_POINTS], int)
    assert_type(now[keys.BEHAVIOR_TIME_THRESHOLD], datetime)
    assert_type(now[keys.IMAGE_LOCATION_MODE], Literal["center", "bottom_center"])
    assert_type(now[keys.NUM_PROCESSES], int | None)
    assert_type(now[AppKey[float]("ofMyOwn")], float)
    assert_type(now["behaviorMaxPoints"], Any)
    assert_type(now.sensor("cam")[keys.ANOMALY_CLASSES], frozenset[str])
    assert_type(now.sensor("cam")[keys.ANOMALY_SPEED_VIOLATION]["mphThreshold"], float)

    @config.on_change(keys.ANOMALY_CLASSES, sensor="cam")
    def count(now: Snapshot, changes: list[Change]) -> int:
        return len(changes)

    assert_type(count(now, []), int)
