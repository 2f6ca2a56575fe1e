"""The worker's side."""

import threading
from dataclasses import dataclass
from os import PathLike

from . import _native
from ._config import Config
from ._process import process


@dataclass(frozen=True)
class MonitorStatus:
    """How a monitor is doing, for the program's health checks."""

    loaded: bool
    """The directory has been read. Until then every key is at its built-in default."""
    version: int
    problem: str | None


class Monitor(Config):
    """A worker's config, which follows the config directory.

    When the constructor returns it holds what the directory does. A directory that does not exist
    yet is followed once the listener makes it. The child of a ``fork`` becomes one more worker when
    it first uses the monitor.

    :param dir: the default is ``$CONFIG_DIR``, or else ``/tmp/checkpoint/config``
    :param workspace: follows that workspace's part of the directory
    :param catalog: a file with the application's keys, in place of the built-in ones
    :param fork_handlers: the child of a ``fork`` is a worker at once, and runs the handlers too
    :raises Error: the catalog or the directory cannot be read, or is in a newer format
    """

    def __init__(
        self,
        dir: str | PathLike[str] | None = None,
        *,
        workspace: str | None = None,
        catalog: str | PathLike[str] | None = None,
        fork_handlers: bool = False,
    ) -> None:
        process.start_logging()
        super().__init__(_native.Config(catalog, None), _native.config_dir(dir, workspace))
        self._forks_handlers = fork_handlers
        self._takeover = threading.RLock()
        self._feeder = self._monitor = self._native.start_monitor(self.dir)
        process.add(self)

    def status(self) -> MonitorStatus:
        """A fault shows within a second.

        :raises Error: the monitor has been closed
        """
        self._take_over()
        return MonitorStatus(*self._monitor.status())

    def _after_fork(self) -> None:
        super()._after_fork()
        self._takeover = threading.RLock()
        # A handler that forks would fork again in its child, and so on without end.
        if self._forks_handlers and not self._handlers.is_calling_on_this_thread():
            self._take_over_with_handlers()

    def _take_over(self) -> None:
        with self._takeover:
            if not self._is_inherited:
                return
            process.start_logging()
            native = self._native.copy()
            self._feeder = self._monitor = native.start_monitor(self.dir)
            self._use(native)
            # Only now: other threads read without the lock, and a failure must be tried again.
            self._is_inherited = False

    def _take_over_with_handlers(self) -> None:
        """The child has no other thread yet, and the handlers may read while the monitor starts."""
        registrations = self._handlers.registrations
        process.start_logging()
        self._use(self._native.copy())
        self._is_inherited = False
        try:
            self._handlers.adopt(registrations)
            self._feeder = self._monitor = self._native.start_monitor(self.dir)
        except BaseException:
            self._handlers.close()
            self._is_inherited = True
            raise
