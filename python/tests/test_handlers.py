"""Change handlers, and what they mean for `--wait`."""

import sys
import threading

import pytest

from harness import BINARY, PATIENCE, until
from mdx_config import Change, Error, Monitor, keys


@pytest.fixture
def config(site):
    site.listen()
    with Monitor(site.dir) as config:
        site.has_workers(1)
        yield config


def test_a_handler_is_called_at_once_and_then_for_what_it_selects(site, config):
    calls = {"all": [], "key": [], "prefix": [], "sensor": []}

    def record(name):
        return lambda now, changes: calls[name].append(changes)

    everything = config.on_change(record("all"))
    config.on_change(keys.BEHAVIOR_MAX_POINTS)(record("key"))
    config.on_change(prefix="trajSmooth")(record("prefix"))
    config.on_change(sensor=["cam"])(record("sensor"))
    site.run("set --wait trajSmoothMinPoints=3")
    config.remove_handler(everything)
    site.run("set --wait --sensor other sensorMinFrames=1")
    site.run("set --wait --sensor default sensorMinFrames=2")
    site.run("delete --wait trajSmoothMinPoints")

    smoothing = Change(None, "trajSmoothMinPoints", "3")
    frames = Change("default", "sensorMinFrames", "4")
    assert calls["all"][1:] == [[smoothing]]
    assert calls["key"] == [[Change(None, "behaviorMaxPoints", "100")]]
    assert calls["prefix"] == [[], [smoothing], [smoothing._replace(value=None)]]
    assert calls["sensor"] == [[frames], [frames._replace(value="2")]]


def test_a_worker_counts_only_once_its_handlers_have_returned(site, config):
    is_running, may_return = threading.Event(), threading.Event()

    @config.on_change(keys.BEHAVIOR_MAX_POINTS)
    def rebuild(now, changes):
        if now[keys.BEHAVIOR_MAX_POINTS] == 1:
            is_running.set()
            may_return.wait(PATIENCE)

    waiting = site.start(BINARY, "set", "--wait", "--timeout", "1m", "behaviorMaxPoints=1")
    assert is_running.wait(PATIENCE)
    until("the progress", lambda: "waiting: 0 of 1 workers, 1 of 1 replicas" in waiting.stdout)
    assert "): behind" in site.run("status")
    assert config.snapshot()[keys.BEHAVIOR_MAX_POINTS] == 1
    assert waiting.child.poll() is None
    may_return.set()
    assert waiting.wait() == 0
    assert "applied: 1 of 1 workers" in waiting.stdout


def test_what_a_handler_raises_is_logged_and_harms_no_other(site, config, caplog):
    seen = []

    @config.on_change
    def fail(now, changes):
        if now["behaviorMaxPoints"] == 1:
            sys.exit("on purpose")

    config.on_change(lambda now, changes: seen.append(now["behaviorMaxPoints"]))
    site.run("set --wait behaviorMaxPoints=1")
    site.run("set --wait behaviorMaxPoints=2")
    assert seen == [100, 1, 2]
    assert "SystemExit: on purpose" in caplog.text


def test_a_handler_that_cannot_work_is_refused_at_once(site, config, caplog):
    calls = []

    def fail(now, changes):
        calls.append(now.version)
        raise ValueError("on purpose")

    async def asynchronous(now, changes): ...

    with pytest.raises(ValueError, match="on purpose"):
        config.on_change(fail)
    with pytest.raises(TypeError, match="cannot be async"):
        config.on_change(asynchronous)
    with pytest.raises(TypeError, match="cannot be async"):
        config.on_change(lambda now, changes: asynchronous(now, changes))
    with pytest.raises(ValueError, match="sensor is empty"):
        config.on_change(sensor=[])
    with pytest.raises(TypeError, match="names of keys"):
        config.on_change(["behaviorMaxPoints"])
    site.run("set --wait behaviorMaxPoints=1")
    assert len(calls) == 1

    config.on_change("behaviourMaxPoints")(lambda now, changes: None)
    until("the log", lambda: "did you mean 'behaviorMaxPoints'?" in caplog.text)
    assert "behaviourMaxPoints" in config.status().problem


def test_a_handler_may_add_another_and_may_close_the_monitor(site, config):
    seen, is_closed = [], threading.Event()

    @config.on_change
    def react(now, changes):
        if now["behaviorMaxPoints"] == 1:
            config.on_change(lambda now, changes: seen.append(now["behaviorMaxPoints"]))
        if now["behaviorMaxPoints"] == 2:
            config.close()
            is_closed.set()

    site.run("set --wait behaviorMaxPoints=1")
    site.run("set behaviorMaxPoints=2")
    assert is_closed.wait(PATIENCE)
    site.has_workers(0)
    assert seen == [1]
    with pytest.raises(Error, match="closed"):
        config.on_change(react)
