import json
import logging.config
import multiprocessing
import os
import signal
import sys
import uuid
from pathlib import Path

from mdx.analytics.core.app.app_base import BaseApp
from mdx.analytics.core.schema.config import AppConfig
from mdx.analytics.core.transform.config.config_applier import ConfigApplier
from mdx.analytics.core.transform.config.config_listener import ConfigListener
from pydantic import BaseModel


def set_up_logging():
    """As `logging.config` does by default, it disables the loggers that exist."""
    handlers = {"stderr": {"class": "logging.StreamHandler"}}
    root = {"level": "INFO", "handlers": ["stderr"]}
    logging.config.dictConfig({"version": 1, "handlers": handlers, "root": root})


class Task(BaseModel):
    app_class: type[BaseApp]
    config: AppConfig

    def __call__(self):
        set_up_logging()
        signals = []
        signal.signal(signal.SIGTERM, lambda *_: signals.append(True))
        app = self.app_class(self.config)
        while not signals:
            app.process()
        app.close()


class AppRunner:
    def __init__(self, app_class, config_path):
        self._app_class = app_class
        self._config = AppConfig(**json.loads(Path(config_path).read_text()))
        self._workers = []
        self._config_listener = ConfigListener(
            config=self._config,
            applier=ConfigApplier(self._config),
            publisher=None,
            notification_consumer_fn=None,
            bootstrap_ref_id=f"behavior-analytics-{uuid.uuid4().hex}",
            bootstrap_timeout=float(os.environ.get("STAND_IN_BOOTSTRAP_TIMEOUT", "15")),
        )

    def start(self):
        app = self._app_class(self._config)
        task = Task(app_class=self._app_class, config=self._config)
        self._config_listener.start()
        signal.signal(signal.SIGTERM, lambda *_: self.close())
        context = multiprocessing.get_context(os.environ.get("STAND_IN_START_METHOD", "spawn"))
        for _ in range(app.num_workers):
            worker = context.Process(target=task)
            worker.start()
            self._workers.append(worker)
        for worker in self._workers:
            worker.join()

    def close(self):
        self._config_listener.close()
        for worker in self._workers:
            worker.terminate()


def run(app_class):
    set_up_logging()
    AppRunner(app_class, sys.argv[sys.argv.index("--config") + 1]).start()
