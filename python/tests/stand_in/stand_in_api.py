"""Upstream's API: it stores the first ack of each update, and stalls on any other."""

import itertools
import time

from stand_in_topic import Topic


class Api:
    def __init__(self, brokers, topic, stored=None):
        self.stored = stored
        self.statuses = {}
        # The id of each ack that the real one would have thrown on.
        self.stalls = []
        self._numbers = itertools.count()
        self._topic = Topic(brokers, topic)
        self._topic.follow(self._on_record)

    def update(self, patch):
        reference = f"video-analytics-api-{time.time_ns() // 1_000_000}-{next(self._numbers)}"
        self.statuses[reference] = "pending"
        self._topic.send("upsert", reference, "success", patch)
        return reference

    def _on_record(self, record):
        if record.event == "request-config":
            self._topic.send("upsert-all", record.reference, "success", self.stored)
        elif record.event == "upsert" and record.reference == "kafka":
            self.statuses[record.ack_id] = "pending"
        elif record.event == "ack":
            self._on_ack(record.reference, record.body)

    def _on_ack(self, reference, body):
        config = body["config"]
        has_empty_list = config is not None and not (config and all(config.values()))
        if self.statuses.get(reference) != "pending" or has_empty_list:
            self.stalls.append(reference)
            return
        self.stored = config or self.stored
        self.statuses[reference] = body["status"]

    def close(self):
        self._topic.close()
