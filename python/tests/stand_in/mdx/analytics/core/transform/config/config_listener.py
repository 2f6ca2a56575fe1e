"""Asks once, drops a record that is no newer than the last, and acks with its whole config."""

import json
import os
import threading
import time
from pathlib import Path

from mdx.analytics.core import constants

from stand_in_topic import Topic


class ConfigListener:
    def __init__(
        self,
        *,
        config,
        applier,
        publisher,
        notification_consumer_fn,
        bootstrap_ref_id,
        bootstrap_timeout=15.0,
    ):
        self._config = config
        self._applier = applier
        self._reference = bootstrap_ref_id
        self._timeout = bootstrap_timeout
        self._newest_ms = 0
        self._answered = threading.Event()
        self._topic = None

    def start(self):
        if self._config.get_app_config("sourceType") != "kafka":
            return
        Path(constants.CONFIG_DIR).mkdir(parents=True, exist_ok=True)
        self._topic = Topic(
            self._config.kafka.brokers, self._config.get_kafka_topic("notification")
        )
        is_slow = "STAND_IN_SLOW_CONSUMER" in os.environ
        if not is_slow:
            self._topic.follow(self._on_record)
        self._topic.send("request-config", self._reference, None, None)
        if is_slow:
            time.sleep(0.5)
            self._topic.follow(self._on_record)
        self._answered.wait(self._timeout)

    def _on_record(self, record):
        is_reply = record.event == "upsert-all" and record.reference == self._reference
        if not is_reply and record.event != "upsert":
            return
        patch = record.body["config"]
        if patch and record.time_ms > self._newest_ms:
            self._newest_ms = record.time_ms
            self._apply(record, patch.get("app", []), patch.get("sensors", []))
            if not is_reply:
                self._topic.send(
                    "ack", record.ack_id, "success", self._config.to_mutable_snapshot()
                )
        if is_reply:
            self._answered.set()

    def _apply(self, record, app, sensors):
        file = Path(constants.CONFIG_DIR, f"{record.event}-config-{record.time_ms}.json")
        staged = file.with_name(f".{file.name}.tmp")
        staged.write_text(json.dumps({"app": app, "sensors": sensors}))
        staged.rename(file)
        self._applier.apply(app, sensors)

    def close(self):
        if self._topic:
            self._topic.close()
