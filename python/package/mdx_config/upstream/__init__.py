"""Importing this gives an application of VSS behavior-analytics our listener and our monitor.

Put ``import mdx_config.upstream`` at the top of the entry script, outside of any
``if __name__ == "__main__"``. The application keeps its ``AppConfig``.
"""

from importlib import import_module

from .._log import logger
from ._classes import ConfigFileMonitor, ConfigListener, sources
from ._tasks import count_batches

__all__ = ["report_trouble", "revision"]


def report_trouble(what: object) -> None:
    """Says that the application is not working as it should, as `Config.report_trouble` does."""
    if not sources:
        logger().warning("this program reports trouble, and no replica hears of it: %r", what)
    for source in sources:
        source.report_trouble(what)


def revision() -> int | None:
    """The service's revision that this process has, as `Snapshot.revision` gives it."""
    return sources[0].snapshot().revision if sources else None


def _swap(module_name: str, ours: type[ConfigFileMonitor | ConfigListener]) -> None:
    try:
        module = import_module(f"mdx.analytics.core.app.{module_name}")
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != "mdx":
            raise
        raise ModuleNotFoundError(
            f"mdx_config.upstream is for applications of VSS behavior-analytics, and {error.name} "
            "is not installed; any other program uses mdx_config.Monitor and mdx_config.Listener",
            name=error.name,
        ) from error
    theirs = getattr(module, ours.__name__, None)
    if theirs is None:
        raise ImportError(
            f"{module.__name__} has no {ours.__name__}, so this version of VSS behavior-analytics "
            "is not one that mdx_config.upstream knows"
        )
    if theirs is not ours:
        ours.replaced = theirs
        setattr(module, ours.__name__, ours)


_swap("app_base", ConfigFileMonitor)
_swap("app_runner", ConfigListener)
count_batches()
