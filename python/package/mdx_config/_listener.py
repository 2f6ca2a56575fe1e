"""The main process's side."""

import contextlib
import json
import multiprocessing
import time
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

from . import _native
from ._config import Config
from ._process import process
from ._trouble import is_told_to_stop

# Waiting is polling, so that a signal handler can run, and can close the listener.
_POLL_SECONDS = 0.005


@dataclass(frozen=True)
class ListenerStatus:
    """How a listener is doing, for the program's health checks."""

    replica: str
    """The id that ``mdx-config status`` shows."""
    running: bool
    ready: bool
    """Bootstrap has ended."""
    broker_up: bool
    problem: str | None
    version: int
    workers: int
    workers_behind: int
    applied: int
    """Updates since the start that were applied in full."""
    rejected: int
    """Those that were rejected, in whole or in part."""
    workers_stalled: int = 0
    """Workers that have stopped reporting progress."""


class Listener(Config):
    """A main process's config. It reads updates from Kafka, writes the directory, and acks.

    The constructor locks the directory and reads what the topic has gained since the last run. If
    Kafka cannot be reached, it goes on with what is stored after 10 s. Call `wait_ready`, and then
    start the workers. An update is acked when this process's handlers have returned.

    :param baseline: the path of the baseline file, or its content
    :param dir: the default is ``$CONFIG_DIR``, or else ``/tmp/checkpoint/config``
    :param brokers: the default is the baseline's, or else ``localhost:9092``
    :param topic: the default is the baseline's ``notification``, or else ``mdx-notification``
    :param workspace: uses that workspace's topic, and its part of the directory
    :param kafka: any librdkafka settings, such as ``{"sasl.username": "replica"}``
    :param catalog: a file with the application's keys, in place of the built-in ones
    :param replica_id: the default is the host's name and a suffix
    :param labels: such as ``{"site": "east"}``, laid over those in ``$MDX_CONFIG_LABELS``
    :param bootstrap_timeout: the seconds to wait for a reply to ``request-config``
    :param fresh: discards the overrides and the position that the directory holds
    :param single_ack: gives upstream's API one ack for each update, however many replicas run
    :raises Error: the baseline or a setting is refused, or the directory cannot be written or has
        another listener
    """

    def __init__(
        self,
        baseline: str | PathLike[str] | Mapping[str, Any],
        dir: str | PathLike[str] | None = None,
        *,
        brokers: str | None = None,
        topic: str | None = None,
        workspace: str | None = None,
        kafka: Mapping[str, str | int | float] | None = None,
        catalog: str | PathLike[str] | None = None,
        replica_id: str | None = None,
        labels: Mapping[str, str] | None = None,
        bootstrap_timeout: float = 15.0,
        fresh: bool = False,
        single_ack: bool = False,
    ) -> None:
        process.start_logging()
        source = json.dumps(dict(baseline)).encode() if isinstance(baseline, Mapping) else baseline
        super().__init__(_native.Config(catalog, source), _native.config_dir(dir, workspace))
        self._listener = self._native.start_listener(
            {
                "dir": _native.config_dir(dir, None),
                "brokers": brokers,
                "topic": topic,
                "workspace": workspace,
                "kafka": [(name, _as_text(value)) for name, value in (kafka or {}).items()],
                "replica_id": replica_id,
                "labels": [(name, _as_text(value)) for name, value in (labels or {}).items()],
                "bootstrap_timeout": bootstrap_timeout,
                "fresh": fresh,
                "single_ack": single_ack,
            }
        )
        self._feeder = self._listener
        process.add(self)
        try:
            while not self._listener.has_started():
                time.sleep(_POLL_SECONDS)
        except BaseException:
            self.close()
            raise

    def wait_ready(self) -> bool:
        """Waits until bootstrap has ended, and says whether anyone answered in time.

        Without an answer the listener runs on its last good config, and keeps asking.

        :raises Error: the config cannot be written, or the listener has been closed
        """
        while (is_answered := self._own().is_answered()) is None:
            time.sleep(_POLL_SECONDS)
        return is_answered

    def status(self) -> ListenerStatus:
        """:raises Error: the listener has been closed"""
        return ListenerStatus(**self._own().status())

    def metrics(self) -> str:
        """The metrics, in the text format that Prometheus scrapes.

        :raises Error: the listener has been closed
        """
        return self._own().metrics()

    def retire(self) -> None:
        """Says that the stop which is to come was asked for.

        Otherwise the program may have given up, so a change that is on trial is taken back unless a
        replica comes in its place. A handler of SIGTERM or SIGINT that raises, or that closes the
        listener, need not call it.
        """
        with contextlib.suppress(_native.Error):
            self._listener.retire()

    def _close_after(self, error: BaseException | None) -> None:
        if is_told_to_stop(error):
            self.retire()
        super()._close_after(error)

    def close(self) -> None:
        """Stops, within about 6 s. A handler or a signal handler may call it, even twice."""
        if is_told_to_stop(None):
            self.retire()
        # `multiprocessing` ends these only at exit, which is after any `with` block.
        daemons = [child.pid for child in multiprocessing.active_children() if child.daemon]
        with contextlib.suppress(_native.Error):
            self._listener.note_ending_with_host([pid for pid in daemons if pid is not None])
        super().close()

    def _own(self) -> _native.Listener:
        self._take_over()
        return self._listener

    def _take_over(self) -> None:
        # Its snapshot would never change again, and nobody would know.
        if self._is_inherited:
            raise _native.Error("this Listener belongs to the parent process; start a Monitor here")


def _as_text(setting: str | int | float) -> str:
    return str(setting).lower() if isinstance(setting, bool) else str(setting)
