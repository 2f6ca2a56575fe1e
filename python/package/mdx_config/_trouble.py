"""Putting into words what has gone wrong in the program."""

import signal
import traceback

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def as_text(what: object) -> str:
    """Text that UTF-8 can hold, which the name of a file, for one, need not be."""
    try:
        return str(what).encode(errors="backslashreplace").decode()
    except Exception:
        return f"<a {type(what).__name__} that cannot be shown>"


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {as_text(error)}".removesuffix(": ")


def is_clean_stop(error: BaseException) -> bool:
    """Whether a program that ends with this exception was told to, or has chosen to."""
    if isinstance(error, SystemExit):
        # A shell gives these to a process that such a signal has ended.
        return error.code in (None, 0, *(128 + number for number in STOP_SIGNALS))
    # Such as `KeyboardInterrupt`, and the cancellation of a task.
    return not isinstance(error, Exception)


def trouble_of_ending(error: BaseException | None) -> str | None:
    """None if a program that ends so has stopped cleanly."""
    return None if error is None or is_clean_stop(error) else f"it ended with {describe(error)}"


def is_told_to_stop(error: BaseException | None) -> bool:
    """Whether a handler of SIGTERM or SIGINT has raised this, or is what calls."""
    if isinstance(error, KeyboardInterrupt):
        return True
    handlers = (signal.getsignal(number) for number in STOP_SIGNALS)
    # A partial has its function in `func`, and a method passes `__code__` on.
    codes = [getattr(getattr(handler, "func", handler), "__code__", None) for handler in handlers]
    frames = [
        *traceback.walk_stack(None),
        *traceback.walk_tb(getattr(error, "__traceback__", None)),
    ]
    return any(frame.f_code is code for frame, _ in frames for code in codes)
