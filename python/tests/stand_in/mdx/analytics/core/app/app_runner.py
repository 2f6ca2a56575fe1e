import json
import logging.config
import multiprocessing
import os
import signal
import sys
import uuid
from pathlib import Path

from mdx.analytics.core.app.scheduler.app_scheduler import Task
from mdx.analytics.core.schema.config import AppConfig
from mdx.analytics.core.transform.config.config_applier import ConfigApplier
from mdx.analytics.core.transform.config.config_listener import ConfigListener


def set_up_logging():
    """As `logging.config` does by default, it disables the loggers that exist."""
    handlers = {"stderr": {"class": "logging.StreamHandler"}}
    root = {"level": "INFO", "handlers": ["stderr"]}
    logging.config.dictConfig({"version": 1, "handlers": handlers, "root": root})


def work(task, stop, errors):
    """A worker exits with 0 whatever its task does."""
    set_up_logging()
    signals = []
    signal.signal(signal.SIGTERM, lambda *_: signals.append(True))
    try:
        task(lambda: signals or stop.is_set())
    except Exception as error:
        errors.send(repr(error))


class AppRunner:
    def __init__(self, app_class, config_path):
        self._app_class = app_class
        self._config = AppConfig(**json.loads(Path(config_path).read_text()))
        self._workers = []
        self._context = multiprocessing.get_context(
            os.environ.get("STAND_IN_START_METHOD", "spawn")
        )
        self._stop = self._context.Event()
        self._config_listener = ConfigListener(
            config=self._config,
            applier=ConfigApplier(self._config),
            publisher=None,
            notification_consumer_fn=None,
            bootstrap_ref_id=f"behavior-analytics-{uuid.uuid4().hex}",
            bootstrap_timeout=float(os.environ.get("STAND_IN_BOOTSTRAP_TIMEOUT", "15")),
        )

    def start(self):
        """It returns in good order also when a worker has failed."""
        try:
            app = self._app_class(self._config)
            self._config_listener.start()
            signal.signal(signal.SIGTERM, lambda *_: self.close())
            self._watch([self._start_worker(index) for index in range(app.num_workers)])
        except Exception as error:
            logging.getLogger(__name__).error("the application has failed: %r", error)
            self.close()

    def _start_worker(self, index):
        task = Task(app_class=self._app_class, config=self._config)
        errors, workers_end = self._context.Pipe(duplex=False)
        worker = self._context.Process(
            target=work,
            name=f"{self._app_class.__name__}.{task.handler_name}-{index}",
            args=(task, self._stop, workers_end),
        )
        worker.start()
        workers_end.close()
        self._workers.append(worker)
        return errors

    def _watch(self, pipes):
        """Any worker's end is an error: what it has sent, or else `EOFError`."""
        while multiprocessing.active_children():
            for errors in pipes:
                if errors.poll(1):
                    error = errors.recv()
                    self._stop_workers()
                    raise RuntimeError(error)

    def _stop_workers(self):
        self._stop.set()
        for worker in self._workers:
            worker.terminate()
            worker.join(10)
            worker.kill()

    def close(self):
        self._config_listener.close()
        self._stop_workers()


def run(app_class):
    set_up_logging()
    AppRunner(app_class, sys.argv[sys.argv.index("--config") + 1]).start()
