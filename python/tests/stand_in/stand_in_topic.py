"""The records that upstream's programs send and read: those under the config key."""

import json
import threading
from dataclasses import dataclass

from confluent_kafka import Consumer, Producer, TopicPartition

KEY = b"behavior-analytics-config"


@dataclass
class Record:
    event: str
    reference: str
    body: dict
    time_ms: int

    @property
    def ack_id(self):
        return f"kafka-{self.time_ms}" if self.reference == "kafka" else self.reference


class Topic:
    def __init__(self, brokers, name):
        self._brokers = brokers
        self._name = name
        self._producer = Producer({"bootstrap.servers": brokers, "linger.ms": 0})
        self._closed = threading.Event()
        self._thread = None

    def send(self, event, reference, status, config):
        body = json.dumps({"status": status, "config": config, "error": None})
        headers = {"event.type": event, "reference-id": reference}
        self._producer.produce(self._name, body, KEY, headers=headers)
        assert self._producer.flush(60) == 0

    def follow(self, on_record):
        """From the present end of the topic, on a thread."""
        settings = {"group.id": "unused", "enable.auto.commit": False, "fetch.wait.max.ms": 20}
        consumer = Consumer({"bootstrap.servers": self._brokers, **settings})
        _, end = consumer.get_watermark_offsets(TopicPartition(self._name, 0), 60)
        consumer.assign([TopicPartition(self._name, 0, end)])
        self._thread = threading.Thread(target=self._read, args=(consumer, on_record), daemon=True)
        self._thread.start()

    def _read(self, consumer, on_record):
        while not self._closed.is_set():
            message = consumer.poll(0.05)
            if message is not None and not message.error() and message.key() == KEY:
                headers = {name: value.decode() for name, value in message.headers()}
                body = json.loads(message.value())
                time_ms = message.timestamp()[1]
                on_record(Record(headers["event.type"], headers["reference-id"], body, time_ms))
        consumer.close()

    def close(self):
        self._closed.set()
        if self._thread:
            self._thread.join()
