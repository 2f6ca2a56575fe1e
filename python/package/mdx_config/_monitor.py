"""The worker's side."""

import threading
from dataclasses import dataclass
from os import PathLike

from . import _label, _native
from ._config import Config
from ._process import process
from ._trouble import as_text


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
    :param name: the worker's name in ``mdx-config status``; the default is its script's
    :param short_lived: this process does one job and ends, so no trial expects it to stay
    :raises Error: the catalog or the directory cannot be read, or is in a newer format
    """

    def __init__(
        self,
        dir: str | PathLike[str] | None = None,
        *,
        workspace: str | None = None,
        catalog: str | PathLike[str] | None = None,
        fork_handlers: bool = False,
        name: str | None = None,
        short_lived: bool = False,
    ) -> None:
        process.start_logging()
        super().__init__(_native.Config(catalog, None), _native.config_dir(dir, workspace))
        self._forks_handlers = fork_handlers
        self._takeover = threading.RLock()
        self._name = name
        self._is_short_lived = short_lived
        self._is_from_parent = False
        self._start(self._native)
        self._relabel()
        process.add(self)

    def _start(self, native: _native.Config) -> None:
        self._label(native)
        self._feeder = self._monitor = native.start_monitor(self.dir, process.prepare_worker())

    def _label(self, native: _native.Config) -> None:
        is_pooled = _label.is_in_gunicorn()
        is_bare_child = self._is_from_parent and process.is_bare_child and not is_pooled
        name = as_text(self._name or _label.default_name())
        is_short_lived = self._is_short_lived or is_bare_child or _label.is_in_pool()
        native.set_label(name, is_pooled, is_short_lived)

    def _relabel(self) -> None:
        if self._feeder is not None:
            self._label(self._native)
            if _label.is_in_pool():
                self._progress = self._write_progress

    def _announce_end(self) -> None:
        if self._feeder is not None:
            self._monitor.announce_end()

    def _write_progress(self, count: int) -> None:
        """A pool ends its processes without warning, straight after their last task."""
        self._native.progress(count)
        if self._feeder is not None:
            self._monitor.write_progress()

    def status(self) -> MonitorStatus:
        """A fault shows within a second.

        :raises Error: the monitor has been closed
        """
        self._take_over()
        return MonitorStatus(*self._monitor.status())

    def _after_fork(self, is_brief: bool) -> None:
        super()._after_fork(is_brief)
        self._is_from_parent = True
        self._takeover = threading.RLock()
        # A handler that forks would fork again in its child, and so on without end.
        if self._forks_handlers and not is_brief and not self._handlers.is_calling_on_this_thread():
            self._take_over_with_handlers()

    def _take_over(self) -> None:
        with self._takeover:
            if not self._is_inherited:
                return
            process.start_logging()
            native = self._native.copy()
            self._start(native)
            self._use(native)
            self._relabel()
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
            self._start(self._native)
        except BaseException:
            self._handlers.close()
            self._is_inherited = True
            raise
