"""The package's own threads, which are greenlets in a program that gevent has patched."""

import _thread
import contextlib
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any


def _is_gunicorns_master() -> bool:
    """It loads the application for `--preload`, and then never lets a greenlet run."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    calls = [
        frame.f_code.co_name
        for frame in frames
        if frame.f_globals.get("__name__") == "gunicorn.arbiter"
    ]
    return bool(calls) and "spawn_worker" not in calls


class Threads:
    """Makes sockets, locks and threads that go together."""

    def __init__(self) -> None:
        self._monkey = sys.modules.get("gevent.monkey") if _is_gunicorns_master() else None

    def _find(self, module: Any, name: str) -> Any:
        if self._monkey is None:
            return getattr(module, name)
        return self._monkey.get_original(module.__name__, name)

    def socket(self, descriptor: int) -> socket.socket:
        opened: socket.socket = self._find(socket, "socket")(fileno=descriptor)
        opened.setblocking(True)
        return opened

    def turn(self) -> threading.RLock:
        lock: threading.RLock = (threading.RLock if self._monkey is None else _thread.RLock)()
        return lock

    def start(self, name: str, serve: Callable[[], None]) -> Callable[[float], bool]:
        """`serve` ends when its socket is closed. Gives a function that waits for that."""
        running = self._find(_thread, "allocate_lock")()
        running.acquire()

        def run() -> None:
            try:
                with contextlib.suppress(OSError):
                    serve()
            finally:
                running.release()

        if "gevent" in sys.modules:
            # A `Thread` loses track of itself in a later patch or fork. It would also wait for its
            # greenlet, and so run the parent's hub just after a fork.
            self._find(_thread, "start_new_thread")(run, ())
        else:
            threading.Thread(target=run, name=name, daemon=True).start()
        return lambda seconds: bool(running.acquire(timeout=seconds))
