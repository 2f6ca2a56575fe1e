"""Whole applications of upstream's kind, with and without the import."""

import os
import re
import signal

import pytest

from harness import SECRET, items, until
from stand_in_topic import Topic

IMPORT = "import mdx_config.upstream"


@pytest.mark.parametrize("method", ["spawn", "fork"])
def test_with_the_import_it_gains_removal_temporary_overrides_and_proof(site, api, method):
    api.stored = {"app": items(behaviorMaxPoints=300)}
    application = site.application("east", IMPORT, STAND_IN_START_METHOD=method)
    application.reads(points=300, frames=4)
    site.has_workers(2)

    assert "applied: 2 of 2 workers" in site.run("set --wait --sensor cam-7 sensorMinFrames=9")
    application.reads(frames=9)
    site.run("delete --wait behaviorMaxPoints")
    application.reads(points=100)
    site.run("set --wait --ttl 3s behaviorMaxPoints=7")
    application.reads(points=7)
    application.reads(points=100)

    paused = min(application.said("points"))
    os.kill(paused, signal.SIGSTOP)
    assert "timed out at 1 of 2 workers" in site.run(
        "set --wait --timeout 3s behaviorMaxPoints=8", 1
    )
    os.kill(paused, signal.SIGCONT)
    application.reads(points=8)

    application.stop()
    assert "mdx-config listens as replica east" in application.stderr
    assert SECRET not in application.stderr
    assert "not healthy" not in site.run("status")
    assert api.stalls == []


def test_a_restart_keeps_the_overrides_and_never_shows_the_last_runs_baseline(site):
    quick = {"STAND_IN_BOOTSTRAP_TIMEOUT": "0"}
    application = site.application("east", IMPORT, **quick)
    application.reads(points=100)
    site.run("set --wait --sensor cam-7 sensorMinFrames=9")
    application.stop()

    site.set_baseline(behaviorMaxPoints=150, numWorkersForBehaviorCreation=3)
    application = site.application("east", IMPORT, **quick)
    application.reads(workers=3, points=150, frames=9)
    assert list(application.said("points").values()) == [[150]] * 3


def test_without_the_import_a_slow_consumer_still_bootstraps_from_our_service(site):
    url = site.serve()
    site.run(f"set --server {url} behaviorMaxPoints=300")
    application = site.application("east", STAND_IN_SLOW_CONSUMER="1")
    application.reads(points=300)
    assert all(points[0] == 300 for points in application.said("points").values())


def test_a_worker_of_upstreams_on_our_directory_loses_nothing_by_a_pause(site):
    listener = site.listen()
    program = """
import json, os, time
from mdx.analytics.core.app.app_base import BaseApp
from mdx.analytics.core.schema.config import AppConfig
config = BaseApp(AppConfig()).config
while True:
    config.invalidate_caches()
    read = {"points": config.behavior_max_points, "frames": config.sensor_min_frames("cam-7")}
    print(json.dumps({"pid": os.getpid(), **read}), flush=True)
    time.sleep(0.1)
"""
    worker = site.python("-c", program, STAND_IN_CONFIG_DIR=str(site.dir))
    worker.reads(workers=1, points=200)
    worker.child.send_signal(signal.SIGSTOP)
    site.run("set --sensor cam-7 sensorMinFrames=9")
    topic = Topic(site.brokers, site.topic)
    for value in range(1, 601):
        topic.send("upsert", f"test-{value}", None, {"app": items(behaviorMaxPoints=value)})
        until("the update", lambda: listener.status().applied == value + 1)  # noqa: B023
    worker.child.send_signal(signal.SIGCONT)
    worker.reads(workers=1, points=600, frames=9)


def test_its_workers_have_names_and_report_progress_idleness_and_trouble(site):
    site.variables["MDX_TEST_TIMERS"] = "trials=2"
    url = site.serve()
    site.application("east", IMPORT).reads(points=100)
    until("progress", lambda: re.search(r"current, progress [1-9]", site.run("status")))
    assert ", Analytics.process-1): current" in site.run("status")
    trial = f"set --server {url} --wait --trial"

    assert "it reported trouble: too few alerts" in site.run(f"{trial} 1h behaviorMaxPoints=668", 1)
    (site.folder / "idle").touch()
    assert "kept" in site.run(f"{trial} 3s --stall-after 2s behaviorMaxPoints=300")
    (site.folder / "idle").unlink()
    assert "it has stalled" in site.run(f"{trial} 1h behaviorMaxPoints=667", 1)
