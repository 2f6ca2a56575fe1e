"""Putting into words what has gone wrong in the program."""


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
        return error.code in (None, 0)
    # Such as `KeyboardInterrupt`, and the cancellation of a task.
    return not isinstance(error, Exception)
