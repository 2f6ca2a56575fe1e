"""What a Python worker tells of a change that is on trial."""

import os
import re
import signal

import pytest

from harness import until
from mdx_config import Monitor
from verdicts import CASES, GOOD, HARMFUL, PROGRAMS, try_value

WORKER = """
import sys, time
from mdx_config import Monitor

with Monitor("config") as config:

    @config.on_change("behaviorMaxPoints")
    def resize(now, changes):
        if now["behaviorMaxPoints"] == 301:
            raise ValueError("no room")

    print("started", flush=True)
    while (points := config.snapshot()["behaviorMaxPoints"]) < 302:
        time.sleep(0.01)
    if points == 302:
        config.report_trouble("no frames")
    elif points == 303:
        [][0]
    elif points == 304:
        sys.exit(3)
    else:
        sys.exit(0)
"""


@pytest.mark.parametrize(
    ("points", "ending"),
    [
        (301, "a handler raised ValueError: no room"),
        (302, "it reported trouble: no frames"),
        (303, "it ended with IndexError: list index out of range"),
        (304, "it ended with SystemExit: 3"),
        (305, "its workers have left: it has 0 of the 1 that it had"),
    ],
)
def test_a_worker_tells_how_it_has_ended(site, points, ending):
    site.variables["MDX_TEST_TIMERS"] = "trials=2"
    url = site.serve()
    site.listen()
    worker = site.python("-c", WORKER)
    until("the worker", lambda: "started" in worker.stdout)

    site.run(f"set --server {url} --wait in3dMode=true")
    assert ending in site.run(f"set --server {url} --wait --trial 3s behaviorMaxPoints={points}", 1)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.parametrize("value", [HARMFUL, GOOD])
def test_a_harmful_value_is_taken_back_and_a_good_one_kept(site, case, value):
    site.variables["MDX_TEST_TIMERS"] = "trials=2"
    trial = try_value(site, case, value)
    if value == GOOD:
        assert trial["state"] == "kept", trial["cause"]
    else:
        assert trial["state"] == "taken-back"
        assert re.search(case.reason, trial["cause"]["reason"])


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_all_progress_of_a_pools_processes_counts_and_their_ends_do_not(site, method):
    listener = site.listen()
    program = site.folder / "batches.py"
    program.write_text(f"""
import multiprocessing, mdx_config
config = mdx_config.Monitor("config")
def task(count):
    config.progress(count)
if __name__ == "__main__":
    for _ in range(5):
        with multiprocessing.get_context("{method}").Pool(2) as pool:
            pool.map(task, [1, 2, 3, 4])
""")
    process = site.python(program)
    assert process.wait() == 0, process.stderr
    until("the progress", lambda: "mdx_config_progress_total 50\n" in listener.metrics())
    until("the reports to go", lambda: not os.listdir(site.dir / "workers"))
    assert "mdx_config_deaths_total 0\n" in listener.metrics()


@pytest.mark.parametrize(
    ("ending", "incident"),
    [
        ("os._exit(0)", None),
        ("os.execvp('true', ['true'])", None),
        ("os.kill(os.getpid(), signal.SIGTERM)", None),
        ("sys.exit(143)", None),
        ("os.closerange(3, 1024); os._exit(0)", None),
        ("os._exit(3)", "it ended with SystemExit: 3"),
        ("os.kill(os.getpid(), signal.SIGKILL)", "it died"),
    ],
)
def test_only_a_crash_of_a_forked_child_counts(site, ending, incident):
    listener = site.listen()
    program = f"""
import os, signal, sys, mdx_config
config = mdx_config.Monitor("config", fork_handlers=True)
try:
    raise TimeoutError("of the parent's")
except TimeoutError:
    if os.fork() == 0:
        with config:
            {ending}
os.wait()
config.progress(1)
"""
    assert site.python("-c", program).wait() == 0
    until("the progress", lambda: "mdx_config_progress_total 1\n" in listener.metrics())

    def incidents():
        (replica,) = site.ask("status")["replicas"]
        found = [incident["cause"].partition(",")[0] for incident in replica["incidents"]]
        return replica["progress"] is not None and [found]

    assert until("the status", incidents) == [[incident] if incident else []]


def test_a_graceful_stop_of_uvicorn_is_no_death(site):
    listener = site.listen()
    line = "-m uvicorn --uds web.sock --lifespan off asgi:application --app-dir"
    server = site.python(*line.split(), PROGRAMS)
    until("the server", lambda: "running on" in server.stderr and listener.status().workers)
    server.child.terminate()
    assert server.wait() == -signal.SIGTERM
    until("the worker to go", lambda: listener.status().workers == 0)
    assert "mdx_config_deaths_total 0\n" in listener.metrics()


def test_workers_have_names_and_snapshots_their_revision(site):
    url = site.serve()
    listener = site.listen()
    (site.folder / "tracker.py").write_text(
        "import time, mdx_config; mdx_config.Monitor('config'); time.sleep(600)"
    )
    site.python("tracker.py")
    with Monitor(site.dir, name="door counter") as config:
        site.has_workers(2)
        status = site.run(f"set --server {url} --wait in3dMode=true") + site.run("status")
        assert ", tracker.py): current" in status
        assert ", door counter): current" in status
        for source in (config, listener):
            until("the revision", lambda: source.snapshot().revision == 1)  # noqa: B023
