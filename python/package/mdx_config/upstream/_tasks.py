"""Reports the progress of upstream's work loop, so that applications need not."""

import functools
from collections.abc import Callable
from importlib import import_module
from typing import Any

from ._classes import sources


def count_batches() -> None:
    """Does nothing where upstream has no such loop. Trials then say that they see no progress."""
    try:
        task_class = import_module("mdx.analytics.core.app.scheduler.app_scheduler").Task
        get_callable = task_class._get_callable
    except (ModuleNotFoundError, AttributeError):
        return

    @functools.wraps(get_callable)
    def get_counting_callable(task: Any, name: str) -> Any:
        method = get_callable(task, name)
        return _counting(method) if name == task.poller_name else method

    task_class._get_callable = get_counting_callable


def _counting(poll: Callable[..., Any]) -> Callable[..., Any]:
    """Each turn of the loop begins with a poll, so by then the last batch has been handled."""
    handled = 0

    @functools.wraps(poll)
    def poll_next(*arguments: Any, **keywords: Any) -> Any:
        nonlocal handled
        for source in sources:
            source.progress(handled)
        batch = poll(*arguments, **keywords)
        handled = len(batch) if batch else 0
        for source in sources:
            # Trouble with this batch then counts against the version that it began on.
            source.snapshot()
        return batch

    return poll_next
