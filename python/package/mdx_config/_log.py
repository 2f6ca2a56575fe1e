"""Passes the native library's log on to `logging`."""

import logging
import socket

from . import _native
from ._threads import Threads

# As `log.rs` has it.
_RECORD_BYTES = 16_384
_FLUSH_SECONDS = 1.0


def logger() -> logging.Logger:
    """Looked up at each use: `logging.config` disables the loggers that exist when it runs."""
    return logging.getLogger("mdx_config")


class Relay:
    """A thread that logs each record, until it is stopped."""

    def __init__(self) -> None:
        threads = Threads()
        self._socket = threads.socket(_native.open_log())
        self._join = threads.start("mdx-config-log", self._run)

    def _run(self) -> None:
        while record := self._socket.recv(_RECORD_BYTES):
            logger().log(record[0], "%s", record[1:].decode(errors="replace"))

    def stop(self) -> None:
        """Logs what is left, so that the thread writes nothing while the interpreter ends."""
        self._socket.shutdown(socket.SHUT_RD)
        if self._join(_FLUSH_SECONDS):
            self._socket.close()

    def leave_to_parent(self) -> None:
        self._socket.close()
