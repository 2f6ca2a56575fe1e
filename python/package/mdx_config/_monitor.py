"""The worker's side."""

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
    yet is followed once the listener makes it. In the child of a ``fork`` it goes on, with its
    handlers, as one more worker.

    :param dir: the default is ``$CONFIG_DIR``, or else ``/tmp/checkpoint/config``
    :param workspace: follows that workspace's part of the directory
    :param catalog: a file with the application's keys, in place of the built-in ones
    :raises Error: the catalog or the directory cannot be read, or is in a newer format
    """

    def __init__(
        self,
        dir: str | PathLike[str] | None = None,
        *,
        workspace: str | None = None,
        catalog: str | PathLike[str] | None = None,
    ) -> None:
        process.start_logging()
        super().__init__(_native.Config(catalog, None), _native.config_dir(dir, workspace))
        self._start()

    def _start(self) -> None:
        self._monitor = self._native.start_monitor(self.dir)
        self._run(self._monitor)

    def status(self) -> MonitorStatus:
        """A fault shows within a second.

        :raises Error: the monitor has been closed
        """
        return MonitorStatus(*self._monitor.status())

    def _after_fork(self) -> None:
        registrations = self._handlers.registrations
        super()._after_fork()
        process.start_logging()
        self._use(self._native.copy())
        self._handlers.adopt(registrations)
        self._start()
