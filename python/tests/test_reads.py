"""Snapshots, and the types that values read as."""

import json
import runpy
import typing
from datetime import UTC, datetime

import pytest

from harness import PROJECT, items, until
from mdx_config import AppKey, Error, Monitor, SensorKey, keys


def test_each_kind_of_value_reads_as_its_python_type(site, monkeypatch):
    monkeypatch.setenv("MODE", "true")
    site.set_baseline(in3dMode="$MODE", anomalyDetectionEnable="$MODE", notInTheCatalog=" 5 ")
    site.listen()
    site.run(
        "set behaviorMaxPoints=' 1_000 ' clusterThreshold=1 compactFrame=true"
        """ stateManagementFilter='["a", "é", "a"]' imageLocationMode=center"""
        " behaviorTimeThreshold=1969-12-31T23:59:58.5Z"
    )
    site.run("""set --sensor cam anomalySpeedViolation='{"mphThreshold": "60", "other": 1}'""")
    with Monitor(site.dir) as config:
        now = config.snapshot()
    expected = {
        "behaviorMaxPoints": 1000,
        "clusterThreshold": 1.0,
        "compactFrame": True,
        "in3dMode": True,
        "anomalyDetectionEnable": True,
        "stateManagementFilter": frozenset({"a", "é"}),
        "imageLocationMode": "center",
        "behaviorTimeThreshold": datetime(1969, 12, 31, 23, 59, 58, 500_000, UTC),
        "numProcesses": None,
        "notInTheCatalog": " 5 ",
    }
    for name, value in expected.items():
        assert (now[name], type(now[name])) == (value, type(value)), name
    assert now.text("behaviorMaxPoints") == " 1_000 "

    speed = now.sensor("cam")[keys.ANOMALY_SPEED_VIOLATION]
    assert json.dumps(dict(speed)) == json.dumps(
        {"enable": True, "mphThreshold": 60.0, "timeIntervalSecThreshold": 5.0}
    )
    with pytest.raises(TypeError):
        speed["enable"] = False


def test_a_sensor_reads_its_own_value_else_defaults_and_a_snapshot_never_changes(site):
    site.listen()
    with Monitor(site.dir) as config:
        before = config.snapshot()
        assert config.snapshot() is before
        site.run("set --wait --sensor cam sensorMinFrames=9")
        now = config.snapshot()
    frames = [it.sensor(id)["sensorMinFrames"] for it in (before, now) for id in ("cam", "other")]
    assert frames == [4, 4, 9, 4]
    assert now.sensor("cam")[keys.TRIPWIRE_MIN_POINTS] == 5
    assert (now.sensor_ids(), now.version) == (["default", "cam"], before.version + 1)


def test_a_snapshot_is_a_mapping_and_a_key_that_it_lacks_is_a_key_error(tmp_path):
    with Monitor(tmp_path) as config:
        now = config.snapshot()
    assert dict(now)["behaviorMaxPoints"] == 200
    assert len(now) == len(list(now))
    assert now.get("behaviourMaxPoints", "absent") == "absent"
    assert 5 not in now
    assert (now.get("\ud800"), now.sensor("\ud800")["sensorMinFrames"]) == (None, 5)
    with pytest.raises(KeyError, match="sensorMinFrames"):
        now[keys.SENSOR_MIN_FRAMES]
    with pytest.raises(KeyError, match="behaviorMaxPoints"):
        now.sensor("cam")[keys.BEHAVIOR_MAX_POINTS]


def test_the_typed_keys_are_the_catalogs_and_read_as_they_say(site):
    generator = runpy.run_path(str(PROJECT / "python/generate_keys.py"))
    catalog = json.loads(site.run("keys --json"))
    written = (PROJECT / "python/package/mdx_config/keys.py").read_text()
    assert generator["module"](catalog) == written, "run scripts/generate"

    with Monitor(site.dir) as config:
        now = config.snapshot()
    handles = [key for key in vars(keys).values() if isinstance(key, AppKey | SensorKey)]
    assert len(handles) == len(catalog["keys"])
    speed = now.sensor("cam")[keys.ANOMALY_ABNORMAL_MOVEMENT]
    hints = typing.get_type_hints(keys.AbnormalMovementConfig)
    assert {name: type(value) for name, value in speed.items()} == hints
    for key in handles:
        assert key in (now if isinstance(key, AppKey) else now.sensor("cam"))


def test_a_catalog_of_ones_own_and_a_workspace_are_followed(site):
    rule = {"type": "int", "min": -5, "max": 5}
    catalog = {"format": 1, "keys": [{"name": "tilt", "scope": "app", "rule": rule}]}
    (site.folder / "catalog.json").write_text(json.dumps(catalog))
    url = site.serve()
    site.run(f"workspace create --server {url} north")
    options = {"catalog": site.folder / "catalog.json", "workspace": "north"}
    site.baseline |= {"app": items(tilt=-1), "sensors": []}
    listener = site.listen(**options)
    with Monitor(site.dir, **options) as config:
        assert config.dir == listener.dir == site.dir / "workspaces/north"
        assert dict(config.snapshot()) == {"tilt": -1}
        site.run("set --wait --workspace north --catalog catalog.json tilt=-3")
        assert config.snapshot()["tilt"] == -3
    with pytest.raises(Error, match=r"nowhere\.json"):
        Monitor(site.dir, catalog="nowhere.json")


def test_a_monitor_that_starts_before_its_listener_says_so_and_catches_up(site, caplog):
    with Monitor(site.dir) as config:
        status = config.status()
        assert (status.loaded, config.snapshot()["behaviorMaxPoints"]) == (False, 200)
        until("the log", lambda: status.problem in caplog.text)
        site.listen()
        until("the directory", lambda: config.status().loaded)
        assert config.snapshot()["behaviorMaxPoints"] == 100
    with pytest.raises(Error, match="closed"):
        config.status()
