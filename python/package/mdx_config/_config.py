"""What a monitor and a listener share: reads, handlers and closing."""

from collections.abc import Callable, Iterable
from pathlib import Path
from types import TracebackType
from typing import NoReturn, Self, TypeVar, overload

from . import _native
from ._handlers import Handler, Handlers, Registration
from ._process import process
from ._snapshot import Snapshot
from ._trouble import as_text, trouble_of_ending

H = TypeVar("H", bound=Handler)
Names = str | Iterable[str]


class Config:
    """A process's live config: a `Monitor` or a `Listener`. Any thread may use it.

    It runs until it is closed, or its ``with`` block or the process ends. After that, `snapshot`
    gives the last config.
    """

    def __init__(self, native: _native.Config, dir: Path) -> None:
        self._dir = dir
        self._feeder: _native.Monitor | _native.Listener | None = None
        # This process is the child of a `fork`, and the config is still as the parent left it.
        self._is_inherited = False
        self._use(native)

    def _use(self, native: _native.Config) -> None:
        self._native = native
        self._progress: Callable[[int], None] = native.progress
        self._snapshot = Snapshot(native.snapshot())
        self._handlers = Handlers(native)

    @property
    def dir(self) -> Path:
        """The config directory."""
        return self._dir

    def snapshot(self) -> Snapshot:
        """The config as it is now. It never changes, so take one for each frame or batch."""
        if self._is_inherited:
            self._take_over()
        snapshot = self._snapshot
        if not self._native.is_at(snapshot._native):
            snapshot = self._snapshot = Snapshot(self._native.snapshot())
        return snapshot

    @overload
    def on_change(self, handler: H, /) -> H: ...
    @overload
    def on_change(
        self, *keys: str, prefix: Names | None = None, sensor: Names | None = None
    ) -> Callable[[H], H]: ...
    def on_change(
        self,
        *keys: str | Handler,
        prefix: Names | None = None,
        sensor: Names | None = None,
    ) -> object:
        """A decorator for a function that takes a snapshot and a list of changes.

        The function is called at once, with all that is set and is selected; if it raises then, so
        does this. Later it is called after each step that changes what a selected key reads as.
        Those calls run one at a time on a thread of their own, and the step counts as applied only
        when they have returned. What they raise is logged, and counts as trouble.

        Keys and prefixes add to each other, as do sensors. Sensors limit which sensor keys it
        selects; an app key is then selected only by its name or prefix. With no argument it selects
        everything. A key that the catalog lacks is logged, and shows in ``mdx-config status``.
        """
        if len(keys) == 1 and callable(keys[0]):
            return self.on_change(prefix=prefix, sensor=sensor)(keys[0])
        names = [key for key in keys if isinstance(key, str)]
        if len(names) < len(keys):
            raise TypeError("on_change takes the names of keys, each as an argument of its own")
        selection = _native.Filter(names, _as_list("prefix", prefix), _as_list("sensor", sensor))

        def register(handler: H) -> H:
            self._add_handler(handler, selection)
            return handler

        return register

    def _add_handler(self, handler: Handler, selection: _native.Filter) -> None:
        self._take_over()
        if self._feeder is None:
            raise _native.Error("the config has been closed")
        self._handlers.add(Registration(handler, selection))

    def remove_handler(self, handler: Handler) -> None:
        """Ends the calls of a function that was given to `on_change`."""
        self._take_over()
        self._handlers.remove(handler)

    def progress(self, count: int) -> None:
        """Says that the program has finished `count` more frames, messages or whatever it counts.

        Call it in every turn of the work loop, with 0 if there was no input. A worker that stops
        calling it shows as stalled, and takes back any change that is on trial.
        """
        if self._is_inherited:
            self._take_over()
        self._progress(count)

    def report_trouble(self, what: object) -> None:
        """Says that the program is not working as it should.

        Any change that is on trial (``mdx-config set --trial``), and that the program has read, is
        taken back. Operators see about the first 280 characters of `what`, also with no trial, so
        keep secrets out of it.
        """
        self._take_over()
        self._native.report_trouble(as_text(what))

    def _close_after(self, error: BaseException | None) -> None:
        """`error` is what ends the program or the ``with`` block, if anything does."""
        if cause := trouble_of_ending(error):
            self._note_trouble(cause)
        self.close()

    def _note_trouble(self, cause: str) -> None:
        if self._feeder is not None:
            self._native.note_trouble(cause)

    def _announce_end(self) -> None:
        """The process is about to end, with no time to close."""

    def _relabel(self) -> None:
        """More is known of what kind of process this is."""

    def close(self) -> None:
        """Stops, within about 2 s. A handler or a signal handler may call it, even twice."""
        feeder, self._feeder = self._feeder, None
        self._is_inherited = False
        if feeder is not None:
            try:
                self._handlers.close()
            finally:
                feeder.close()
        process.remove(self)

    def _after_fork(self, is_brief: bool) -> None:
        """The threads have stayed in the parent. A brief child is about to run another program."""
        self._feeder = None
        self._is_inherited = True
        self._handlers.leave_to_parent()

    def _take_over(self) -> None:
        """Makes a config that is inherited this process's own, or raises."""
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._close_after(error)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            f"a {type(self).__name__} cannot be sent to another process; start a Monitor there"
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {str(self._dir)!r}>"


def _as_list(what: str, names: Names | None) -> list[str]:
    if names is None:
        return []
    listed = [names] if isinstance(names, str) else list(names)
    if not listed:
        raise ValueError(f"{what} is empty, so the handler would select nothing")
    return listed
