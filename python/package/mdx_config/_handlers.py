"""Change handlers, and the thread that calls them."""

import inspect
import socket
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from . import _native
from ._log import logger
from ._snapshot import Snapshot
from ._threads import Threads
from ._trouble import describe

# How long closing waits for a handler that is running.
_CLOSE_SECONDS = 2.0


class Change(NamedTuple):
    """A value that changed."""

    sensor: str | None
    """The sensor that has the value, which may be ``default``; None for an app key."""
    name: str
    value: str | None
    """The new text; None once nothing sets the key there."""


Handler = Callable[[Snapshot, list[Change]], object]


@dataclass(eq=False)
class Registration:
    handler: Handler
    filter: _native.Filter
    # What the handler has last returned from.
    seen: Snapshot | None = None

    def catch_up(self, now: Snapshot, config: _native.Config) -> None:
        before = self.seen
        changes = self.filter.changes(None if before is None else before._native, now._native)
        try:
            if changes or before is None:
                config.note_handled(now._native)
                _refuse_coroutine(self.handler(now, [Change(*change) for change in changes]))
        finally:
            self.seen = now


def _refuse_coroutine(result: object) -> None:
    if inspect.iscoroutine(result):
        result.close()
        raise TypeError(
            "a handler cannot be async, since a step counts as applied when it returns; "
            "call asyncio.run_coroutine_threadsafe(...).result() in a plain one"
        )


class Handlers:
    """One config's handlers. The native side holds each step's report back until they return."""

    def __init__(self, config: _native.Config) -> None:
        self.registrations: list[Registration] = []
        self._config = config
        self._threads = Threads()
        # Held while a handler runs, so that they run one at a time.
        self._turn = self._threads.turn()
        self._steps: socket.socket | None = None
        self._is_closed = False
        # The thread that is in a handler, if any.
        self._caller: int | None = None

    def add(self, registration: Registration) -> None:
        """Brings the handler up to date on this thread, and keeps it unless that raises."""
        with self._turn:
            self._start()
            self._call(registration, Snapshot(self._config.snapshot()))
            self.registrations.append(registration)

    def _call(self, registration: Registration, now: Snapshot) -> None:
        outer, self._caller = self._caller, threading.get_ident()
        try:
            registration.catch_up(now, self._config)
        finally:
            self._caller = outer

    def is_calling_on_this_thread(self) -> bool:
        return self._caller == threading.get_ident()

    def adopt(self, registrations: list[Registration]) -> None:
        """Takes on a parent's handlers. The thread repeats any call that the fork has cut off."""
        if registrations:
            self.registrations = registrations
            self._start()

    def remove(self, handler: Handler) -> None:
        with self._turn:
            self.registrations = [
                registration
                for registration in self.registrations
                if registration.handler != handler
            ]

    def _start(self) -> None:
        if self._steps is not None:
            return
        steps = self._steps = self._threads.socket(self._config.open_steps())
        self._threads.start("mdx-config-handlers", lambda: self._run(steps))

    def _run(self, steps: socket.socket) -> None:
        """Closing shuts the socket down, perhaps while a handler runs."""
        self._call_all()
        while step := steps.recv(1):
            self._call_all()
            steps.send(step, socket.MSG_NOSIGNAL)

    def _call_all(self) -> None:
        with self._turn:
            now = Snapshot(self._config.snapshot())
            # A copy, so that a handler can add or remove handlers.
            for registration in list(self.registrations):
                if self._is_closed or registration not in self.registrations:
                    continue
                try:
                    self._call(registration, now)
                # Even `SystemExit` must not end this thread, which the next step waits for.
                except BaseException as error:
                    self._config.note_trouble(f"a handler raised {describe(error)}")
                    logger().exception("a config handler raised; carrying on")

    def close(self) -> None:
        """Ends the calls, and lets go of a step that waits for them."""
        has_turn = self._turn.acquire(timeout=_CLOSE_SECONDS)
        self._is_closed = True
        if has_turn:
            self._turn.release()
        else:
            logger().warning("closing without waiting for a config handler that still runs")
        if self._steps is not None:
            self._steps.shutdown(socket.SHUT_RDWR)
            self._steps.close()

    def leave_to_parent(self) -> None:
        """For the child of a `fork`, which has no thread and shares the parent's socket."""
        # A greenlet does live on in the child.
        self._is_closed = True
        if self._steps is not None:
            self._steps.close()
