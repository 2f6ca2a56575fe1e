"""What kind of process a worker is, and what to call it."""

import multiprocessing
import os
import re
import sys

# The names that `multiprocessing` and Celery's fork of it make up.
_MADE_UP = re.compile(r"MainProcess|\w*(Process|PoolWorker)-[\d:]+")


def default_name() -> str:
    """The name that `multiprocessing` was given for this process, or else that of its script."""
    name = multiprocessing.current_process().name
    if not _MADE_UP.fullmatch(name):
        return name
    spec = getattr(sys.modules["__main__"], "__spec__", None)
    if spec is not None:
        return str(spec.name).removesuffix(".__main__")
    script = os.path.basename(sys.argv[0]) if sys.argv else ""
    return f"python {script}".strip() if script in ("", "-", "-c") else script


def is_in_pool() -> bool:
    """Whether a pool of `multiprocessing`, `concurrent.futures` or Celery has made this process."""
    current = multiprocessing.current_process()
    target = getattr(getattr(current, "_target", None), "__name__", None)
    return "PoolWorker" in current.name or target == "_process_worker"


def is_in_gunicorn() -> bool:
    return "gunicorn.arbiter" in sys.modules
