"""Applies each file that is renamed within the directory, and knows of no earlier one."""

import contextlib
import json
from pathlib import Path

from mdx.analytics.core import constants
from watchdog.events import FileSystemEventHandler
from watchdog.observers import Observer


class ConfigFileMonitor(FileSystemEventHandler):
    def __init__(self, applier):
        self._applier = applier
        self._observer = None

    def start_listen(self):
        Path(constants.CONFIG_DIR).mkdir(parents=True, exist_ok=True)
        self._observer = Observer()
        self._observer.schedule(self, constants.CONFIG_DIR)
        self._observer.start()

    def on_moved(self, event):
        file = Path(event.dest_path)
        if file.suffix == ".json" and not file.name.startswith("."):
            with contextlib.suppress(FileNotFoundError):
                delta = json.loads(file.read_text())
                self._applier.apply(delta.get("app", []), delta.get("sensors", []))

    def close(self):
        if self._observer:
            self._observer.stop()
