"""Hooks for the ways in which a process, or its work, ends without passing through `close`."""

import faulthandler
import functools
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import _native
from ._trouble import describe, is_clean_stop


def watch_threads(note_trouble: Callable[[str], None]) -> None:
    """An exception can end the only working thread, and leave the process alive."""
    previous = threading.excepthook

    def hook(ending: threading.ExceptHookArgs) -> None:
        if ending.exc_value is not None and not is_clean_stop(ending.exc_value):
            note_trouble(f"a thread ended with {describe(ending.exc_value)}")
        previous(ending)

    threading.excepthook = hook


def watch_gunicorn(note_trouble: Callable[[str], None]) -> None:
    """A worker that gunicorn aborts exits in good order. Only its hook `worker_abort` tells."""

    def worker_abort(settings: Any, worker: object) -> None:
        note_trouble("gunicorn aborted it, as it does after a time-out")
        settings.settings["worker_abort"].get()(worker)

    settings_class = getattr(sys.modules.get("gunicorn.config"), "Config", None)
    if settings_class is not None:
        settings_class.worker_abort = worker_abort


def watch_child(on_end: Callable[[int], None]) -> None:
    """A forked child usually ends by `os._exit`, or becomes another program, and skips `atexit`."""

    def before(end: Callable[..., Any], has_status: bool) -> Callable[..., Any]:
        @functools.wraps(end)
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            try:
                on_end(next(iter((*arguments, *keywords.values())), 0) if has_status else 0)
            finally:
                end(*arguments, **keywords)

        return wrapper

    for name in ("_exit", "execv", "execve"):
        setattr(os, name, before(getattr(os, name), has_status=name == "_exit"))


class SigtermMarker:
    """Lets a listener tell SIGTERM from a kill, in a program that has no handler for it.

    `faulthandler` writes to the worker's report and then lets the signal end the process, with no
    Python code in between. A handler that the program installs later replaces that.
    """

    def __init__(self) -> None:
        self._mark: _native.SigtermMark | None = None
        self._is_registered = False

    def mark(self) -> _native.SigtermMark:
        if self._mark is None:
            self._mark = _native.SigtermMark()
            if _ends_on_sigterm():
                # A parent's registration may have been replaced, and would not be renewed.
                faulthandler.unregister(signal.SIGTERM)
                self._is_registered = True
            if self._is_registered:
                faulthandler.register(signal.SIGTERM, self._mark, all_threads=False, chain=True)
        return self._mark

    def after_fork(self) -> None:
        self._mark = None


def _ends_on_sigterm() -> bool:
    """The kernel is asked, since `signal.getsignal` knows of no handler that C code has set."""
    try:
        lines = Path("/proc/self/status").read_bytes().splitlines()
    except OSError:
        return False
    masks = [int(line[7:], 16) for line in lines if line.startswith((b"SigCgt:", b"SigIgn:"))]
    # The first process of a container outlives a signal that it has no handler for.
    return os.getpid() != 1 and not any(mask >> (signal.SIGTERM - 1) & 1 for mask in masks)
