"""Upstream's `AppConfig` under `mdx_config.upstream`, in one process."""

import copy
import pickle
import signal
import threading

import pytest
from mdx.analytics.core import constants
from mdx.analytics.core.app import app_base, app_runner
from mdx.analytics.core.schema import config as schema
from mdx.analytics.core.transform.config.config_applier import ConfigApplier

import mdx_config.upstream
from harness import items, until


@pytest.fixture(autouse=True)
def _config_dir(site, monkeypatch):
    monkeypatch.delenv("CONFIG_DIR", raising=False)
    monkeypatch.setattr(constants, "CONFIG_DIR", str(site.dir))


def monitored(site, config):
    monitor = app_base.ConfigFileMonitor(ConfigApplier(config))
    site.stack.callback(monitor.close)
    assert monitor
    assert monitor.start_listen() is None
    return config


def listener_for(site, config, timeout=0):
    listener = app_runner.ConfigListener(
        config=config,
        applier=ConfigApplier(config),
        publisher=None,
        notification_consumer_fn=None,
        bootstrap_ref_id="behavior-analytics-0",
        bootstrap_timeout=timeout,
    )
    site.stack.callback(listener.close)
    return listener


@pytest.fixture
def config(site):
    site.listen()
    config = monitored(site, schema.AppConfig(**site.baseline))
    site.has_workers(1)
    return config


@pytest.mark.parametrize(
    ("read", "change", "old", "new"),
    [
        (lambda config: config.behavior_max_points, "behaviorMaxPoints=1", 100, 1),
        (
            lambda config: config.get_app_config("behaviorMaxPoints"),
            "behaviorMaxPoints=1",
            "100",
            "1",
        ),
        (
            lambda config: config.smoothing,
            "trajSmoothMinPoints=1 trajSmoothWindowSize=1",
            (5, 5),
            (1, 1),
        ),
        (
            lambda config: config.sensor_min_frames("cam"),
            "--sensor default sensorMinFrames=1",
            4,
            1,
        ),
    ],
)
def test_a_read_that_an_update_interrupts_is_all_old_and_leaves_nothing_stale(
    site, config, monkeypatch, read, change, old, new
):
    changes = [change]

    def update_once():
        if changes:
            site.run(f"set --wait {changes.pop()}")

    monkeypatch.setattr(schema, "during_a_read", update_once)
    assert [read(config), read(config), changes] == [old, new, []]


def test_the_lists_and_every_other_view_of_the_config_follow_too(site, config):
    frames = config.sensor_min_frames
    app_before, copied = config.app, copy.deepcopy(config)
    site.run("set --wait behaviorMaxPoints=1 compactFrame=true")
    site.run("set --wait --sensor cam sensorMinFrames=4")
    default = {"id": "default", "configs": items(sensorMinFrames=4)}
    assert config.to_mutable_snapshot() == {
        "app": items(behaviorMaxPoints=1, sourceType="kafka", compactFrame="true"),
        "sensors": [default, {"id": "cam", "configs": items(sensorMinFrames=4)}],
    }
    dumped = config.model_dump()
    assert (dumped["app"][0]["value"], dumped["behavior_max_points"]) == ("1", 1)
    assert (app_before[0].value, copied.behavior_max_points) == ("100", 100)
    assert type(copied) is schema.AppConfig

    site.run("delete --wait behaviorMaxPoints compactFrame")
    site.run("delete --wait --sensor cam --all")
    site.run("set --wait --sensor default sensorMinFrames=6")
    assert frames("cam") == 6
    assert [pair.value for pair in config.app] == ["100", "kafka"]
    assert [sensor.id for sensor in config.sensors] == ["default"]


def test_what_the_application_sets_itself_stands_until_that_key_changes(site, config):
    config.set_app_config("ofItsOwn", "1")
    config.set_app_config("behaviorMaxPoints", "2")
    config.mqtt = {"host": "other"}
    config.invalidate_caches()
    site.run("set --wait compactFrame=true")
    assert (config.get_app_config("ofItsOwn"), config.behavior_max_points) == ("1", 2)
    site.run("set --wait behaviorMaxPoints=3")
    assert (config.behavior_max_points, config.mqtt) == (3, {"host": "other"})


def test_a_worker_that_starts_late_has_what_has_changed_since_its_config_was_pickled(site):
    config = schema.AppConfig(**site.baseline)
    listener = listener_for(site, config)
    monitored(site, config).set_app_config("ofItsOwn", "1")
    listener.start()
    listener.start()
    site.run("set behaviorMaxPoints=1")
    assert config.behavior_max_points == 1
    pickled = pickle.dumps(config)
    site.run("delete behaviorMaxPoints")
    site.run("set --sensor cam sensorMinFrames=9")

    late = monitored(site, pickle.loads(pickled))
    assert (late.behavior_max_points, late.sensor_min_frames("cam")) == (100, 9)
    assert late.get_app_config("ofItsOwn") == "1"


def test_only_keys_that_an_update_may_set_come_from_the_directory(site, caplog):
    caplog.set_level("INFO")
    site.set_baseline(numProcesses=2, onlyThere="1")
    site.listen()
    own = items(behaviorMaxPoints=999, compactFrame="true", numProcesses=8, onlyHere="1")
    config = monitored(site, schema.AppConfig(app=own, kafka=site.baseline["kafka"]))
    expected = items(behaviorMaxPoints=100, numProcesses=8, onlyHere="1")
    assert config.to_mutable_snapshot()["app"] == expected
    assert "behaviorMaxPoints: '999' -> '100'; compactFrame: 'true' -> None" in caplog.text


def test_another_object_of_the_configs_class_has_values_of_its_own(config):
    fields = {"app": items(behaviorMaxPoints=1)}
    others = [type(config)(**fields), config.model_validate(fields)]
    assert [other.behavior_max_points for other in [config, *others]] == [100, 1, 1]
    config.set_app_config("behaviorMaxPoints", "2")
    config.get_app_config.cache_clear()
    del config.behavior_max_points
    assert config.behavior_max_points == 2


def test_a_worker_with_no_directory_yet_keeps_its_config(site):
    config = monitored(site, schema.AppConfig(**site.baseline))
    assert (config.behavior_max_points, site.dir.is_dir()) == (100, True)
    site.set_baseline(behaviorMaxPoints=50)
    site.listen()
    until("the directory", lambda: config.behavior_max_points == 50)


def test_close_may_come_at_any_time_and_ends_a_waiting_start(site):
    listener_for(site, schema.AppConfig(**site.baseline)).close()
    app_base.ConfigFileMonitor(ConfigApplier(schema.AppConfig(**site.baseline))).close()

    listener = listener_for(site, schema.AppConfig(**site.baseline), timeout=600)
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    previous = signal.signal(signal.SIGUSR1, lambda *_: [listener.close(), listener.close()])
    site.stack.callback(signal.signal, signal.SIGUSR1, previous)

    def interrupt():
        until("the listener", (site.dir / "lock").exists)
        signal.raise_signal(signal.SIGUSR1)

    threading.Thread(target=interrupt).start()
    listener.start()
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers
    assert site.listen().status().ready


def test_a_start_that_cannot_work_raises(site):
    site.set_baseline(behaviorMaxPoints="many")
    with pytest.raises(mdx_config.Error, match="must be an integer"):
        listener_for(site, schema.AppConfig(**site.baseline)).start()


@pytest.mark.parametrize(
    ("source", "topics", "cause"),
    [
        ("redisStream", True, "sourceType is redisStream"),
        ("mqtt", True, "sourceType is mqtt"),
        ("kafka", False, "no entry named notification"),
    ],
)
def test_off_kafka_upstreams_classes_stay_and_the_log_says_so(site, caplog, source, topics, cause):
    site.set_baseline(sourceType=source)
    if not topics:
        site.baseline["kafka"]["topics"] = []
    config = schema.AppConfig(**site.baseline)
    made = [listener_for(site, config), app_base.ConfigFileMonitor(ConfigApplier(config))]
    assert [type(it).__module__.partition(".")[0] for it in [*made, config]] == ["mdx"] * 3
    assert "upstream's config listener and monitor stay in place" in caplog.text
    assert cause in caplog.text


def test_without_upstream_the_import_says_what_it_is_for(site):
    process = site.python("-c", "import mdx_config.upstream", PYTHONPATH="")
    assert process.wait() == 1
    assert "is for applications of VSS behavior-analytics" in process.stderr
