"""What is open in this process, and what becomes of it at exit and in the child of a `fork`."""

import atexit
import contextlib
import multiprocessing.util
import os
import sys
import threading
from pathlib import Path
from typing import Protocol

from . import _endings, _label, _native
from ._log import Relay, logger
from ._trouble import trouble_of_ending


class Member(Protocol):
    @property
    def dir(self) -> Path: ...
    def _close_after(self, error: BaseException | None) -> None: ...
    def _note_trouble(self, cause: str) -> None: ...
    def _after_fork(self, is_brief: bool) -> None: ...
    def _relabel(self) -> None: ...
    def _announce_end(self) -> None: ...


class _Process:
    def __init__(self) -> None:
        self._members: list[Member] = []
        self._relay: Relay | None = None
        self._finalizer: multiprocessing.util.Finalize[None] | None = None
        self._sigterm = _endings.SigtermMarker()
        # Each of these hooks is set once, and is inherited.
        self._has_hooks = False
        self._watches_child = False
        self._is_forked = False
        # What the parent was handling when it forked.
        self._parents_error: BaseException | None = None
        # It was forked by other means than `multiprocessing`.
        self.is_bare_child = False

    def start_logging(self) -> None:
        if self._relay is None:
            self._relay = Relay()
        self.close_at_exit()

    def add(self, member: Member) -> None:
        self._members.append(member)
        if not self._has_hooks:
            self._has_hooks = True
            _endings.watch_threads(self._note_trouble)
            _endings.watch_gunicorn(self._note_trouble)
            _endings.watch_own_signals(self._announce_end)

    def prepare_worker(self) -> _native.SigtermMark | None:
        """For just before a monitor starts."""
        if not self._watches_child and (self._is_forked or _label.is_in_pool()):
            self._watches_child = True
            _endings.watch_child(self._on_end_of_child)
        return self._sigterm.mark()

    def _note_trouble(self, cause: str) -> None:
        for member in self._members.copy():
            member._note_trouble(cause)

    def _announce_end(self) -> None:
        for member in self._members.copy():
            member._announce_end()

    def _on_end_of_child(self, status: int) -> None:
        cause = trouble_of_ending(SystemExit(status) if status else self._last_error())
        # A pool gives its own meanings to statuses, and has its tasks' exceptions.
        if cause and not _label.is_in_pool():
            self._note_trouble(cause)
        self._announce_end()

    def _last_error(self) -> BaseException | None:
        """This process's own."""
        error = _uncaught_error()
        return None if error is self._parents_error else error

    def remove(self, member: Member) -> None:
        with contextlib.suppress(ValueError):
            self._members.remove(member)

    def close_at_exit(self) -> None:
        """Through `multiprocessing`, since a child that it has forked ends without `atexit`."""
        if self._finalizer is None or not self._finalizer.still_active():
            # Of negative priority, so that in a parent it runs after the children have been joined.
            self._finalizer = multiprocessing.util.Finalize(None, self._on_exit, exitpriority=-100)

    def _on_exit(self) -> None:
        # In a child it is called before the program's own threads have been joined.
        others = set(threading.enumerate()) - {threading.current_thread(), threading.main_thread()}
        if all(thread.daemon for thread in others):
            self.close()
        else:
            atexit.register(self.close)

    def close(self) -> None:
        error = self._last_error()
        for member in reversed(self._members.copy()):
            member._close_after(error)
        relay, self._relay = self._relay, None
        if relay is not None:
            relay.stop()

    def after_fork(self) -> None:
        members = self._members.copy()
        if self._relay is not None:
            self._relay.leave_to_parent()
        self._relay = None
        self._finalizer = None
        self._sigterm.after_fork()
        self._is_forked = self.is_bare_child = True
        _release_locks([member.dir for member in members])
        self._parents_error = _uncaught_error()
        is_brief = _endings.is_about_to_exec()
        for member in members:
            try:
                member._after_fork(is_brief)
            except Exception:
                logger().exception("the config does not follow %s in this child", member.dir)

    def after_start_of_process(self) -> None:
        """`multiprocessing` has made this child, and has forgotten all finalizers."""
        self.is_bare_child = False
        self.close_at_exit()
        for member in self._members.copy():
            member._relabel()


def _uncaught_error() -> BaseException | None:
    """An exception that nobody has caught: on its way out of a child, or printed already."""
    return sys.exception() or getattr(sys, "last_value", None)


def _release_locks(dirs: list[Path]) -> None:
    """Lets go of the parent's locks, which would otherwise make it seem alive after its death.

    The descriptors stay open, on nothing, since objects that are never dropped still name them.
    """
    if not dirs or not os.path.isdir("/proc/self/fd"):
        return
    locked = {dir.resolve() / name for dir in dirs for name in ("lock", "workers")}
    nothing = os.open(os.devnull, os.O_RDONLY)
    for descriptor in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            target = Path(os.readlink(f"/proc/self/fd/{descriptor}").removesuffix(" (deleted)"))
            if target in locked or target.parent in locked:
                os.dup2(nothing, int(descriptor), inheritable=False)
    os.close(nothing)


process = _Process()
os.register_at_fork(after_in_child=process.after_fork)
multiprocessing.util.register_after_fork(process, _Process.after_start_of_process)
