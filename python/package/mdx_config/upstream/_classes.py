"""A monitor and a listener with the constructors and the methods that upstream's library calls."""

import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any, ClassVar

from .. import _native
from .._config import Config
from .._listener import Listener
from .._log import logger
from .._monitor import Monitor
from ._mirror import AppConfig, Mirror

# What feeds this process's `AppConfig`: a worker's monitor, or the main process's listener.
sources: list[Config] = []


def _close(source: Config) -> None:
    """Upstream's runner catches every exception, and closes all while that is on its way."""
    sources[:] = [other for other in sources if other is not source]
    source._close_after(sys.exception())


def _why_not(config: AppConfig) -> str | None:
    """Why upstream's own classes must stay, if they must."""
    source = config.get_app_config("sourceType")
    if source in ("redisStream", "mqtt"):
        return f"sourceType is {source}, and mdx-config reads only Kafka"
    if not config.get_kafka_topic("notification"):
        return "the config's kafka.topics has no entry named notification"
    return None


def _variable(name: str) -> str | None:
    return os.environ.get(name) or None


def _config_dir() -> str:
    return _variable("CONFIG_DIR") or import_module("mdx.analytics.core.constants").CONFIG_DIR


class ConfigFileMonitor:
    """Keeps a worker's `AppConfig` in step with the directory."""

    replaced: ClassVar[Callable[..., Any]]

    def __new__(cls, applier: Any) -> Any:
        if _why_not(applier._config) is not None:
            return cls.replaced(applier)
        return super().__new__(cls)

    def __init__(self, applier: Any) -> None:
        self._mirror = Mirror.of(applier._config)
        self._monitor: Monitor | None = None

    def start_listen(self) -> None:
        os.makedirs(_config_dir(), mode=0o755, exist_ok=True)
        # In the main process the listener feeds the config. Until that starts, the directory has
        # the last run's baseline, which must not replace this run's.
        if self._monitor is not None or self._mirror.listener_pid == os.getpid():
            return
        self._monitor = Monitor(_config_dir(), catalog=_variable("MDX_CONFIG_CATALOG"))
        sources[:] = [self._monitor]
        self._mirror.follow(self._monitor)

    def close(self) -> None:
        monitor, self._monitor = self._monitor, None
        if monitor is not None:
            _close(monitor)


class ConfigListener:
    """Runs the listener, and keeps the main process's `AppConfig` in step with it."""

    replaced: ClassVar[Callable[..., Any]]

    def __new__(cls, *, config: AppConfig, **keywords: Any) -> Any:
        why_not = _why_not(config)
        if why_not is None:
            return super().__new__(cls)
        logger().warning("upstream's config listener and monitor stay in place: %s", why_not)
        return cls.replaced(config=config, **keywords)

    def __init__(
        self, *, config: AppConfig, bootstrap_timeout: float = 15.0, **unused: Any
    ) -> None:
        self._config = config
        self._baseline = config.to_mutable_snapshot()
        self._bootstrap_timeout = bootstrap_timeout
        self._mirror = Mirror.of(config)
        self._mirror.listener_pid = os.getpid()
        self._listener: Listener | None = None
        self._is_closed = False

    def start(self) -> None:
        """Returns when bootstrap has ended and the config holds its values, or once closed."""
        if self._listener is not None or self._is_closed:
            return
        listener = self._listener = Listener(
            self._baseline,
            _config_dir(),
            brokers=self._config.kafka.brokers,
            topic=self._config.get_kafka_topic("notification"),
            kafka=dict(_native.settings_in_environment()),
            catalog=_variable("MDX_CONFIG_CATALOG"),
            replica_id=_variable("MDX_CONFIG_REPLICA_ID"),
            bootstrap_timeout=self._bootstrap_timeout,
            single_ack=True,
        )
        sources[:] = [listener]
        try:
            self._mirror.follow(listener)
            if not self._is_closed:
                listener.wait_ready()
                logger().info("mdx-config listens as replica %s", listener.status().replica)
        except _native.Error:
            if not self._is_closed:
                listener.close()
                raise
        # It may have been closed before there was a listener to close.
        if self._is_closed:
            listener.close()

    def close(self) -> None:
        self._is_closed = True
        if self._listener is not None:
            _close(self._listener)
