"""Hooks for the ways in which a process, or its work, ends without passing through `close`."""

import faulthandler
import functools
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from . import _native
from ._trouble import STOP_SIGNALS, describe, is_clean_stop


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


def _call_first(module: object, name: str, hook: Callable[..., None]) -> None:
    end = getattr(module, name)

    @functools.wraps(end)
    def wrapper(*arguments: Any, **keywords: Any) -> None:
        try:
            hook(*arguments, **keywords)
        finally:
            end(*arguments, **keywords)

    setattr(module, name, wrapper)


def watch_child(on_end: Callable[[int], None]) -> None:
    """A forked child usually ends by `os._exit`, or becomes another program, and skips `atexit`."""
    _call_first(os, "_exit", lambda status: on_end(status))
    for name in ("execv", "execve"):
        _call_first(os, name, lambda *arguments, **keywords: on_end(0))


def watch_own_signals(on_end: Callable[[], None]) -> None:
    """A server such as uvicorn shuts down on SIGTERM, and then ends itself by that signal."""

    def on_signal(number: int) -> None:
        if number in STOP_SIGNALS and signal.getsignal(number) == signal.SIG_DFL:
            on_end()

    _call_first(signal, "raise_signal", on_signal)


def is_about_to_exec() -> bool:
    """Whether `subprocess` has just forked. It runs the hooks of a fork for a `preexec_fn`, and
    gevent's does so always."""
    return any(
        frame.f_code.co_name == "_execute_child"
        and frame.f_globals.get("__name__") in ("subprocess", "gevent.subprocess")
        for frame, _ in traceback.walk_stack(None)
    )


class SigtermMarker:
    """Lets a listener tell SIGTERM from a kill, in a program that has no handler for it.

    `faulthandler` writes to the worker's report and then lets the signal end the process, with no
    Python code in between. A handler that the program installs later replaces that.
    """

    def __init__(self) -> None:
        self._mark: _native.SigtermMark | None = None
        self._is_registered = False

    def mark(self) -> _native.SigtermMark | None:
        """None if the program has had a handler all along."""
        if self._mark is None and _ends_on_sigterm():
            # A parent's registration may have been replaced, and would not be renewed.
            faulthandler.unregister(signal.SIGTERM)
            self._is_registered = True
        if self._mark is None and self._is_registered:
            self._mark = _native.SigtermMark()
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
