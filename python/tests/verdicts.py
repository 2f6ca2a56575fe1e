"""Ordinary programs, each of which one value harms. The tests and the benchmark try them."""

import contextlib
import json
import re
import shlex
import signal
import subprocess
from collections.abc import Callable
from dataclasses import dataclass

from harness import BINARY, TESTS, until

HARMFUL, GOOD = 666, 300
PROGRAMS = TESTS / "programs/verdicts"


@dataclass(frozen=True)
class Case:
    # Starts the program, and gives what is to happen during the trial, if anything.
    start: Callable
    # Of the harmful value's take-back, as a pattern.
    reason: str
    flags: str = ""


def replicas(site):
    return site.ask("status")["replicas"]


def await_fleet(site, workers, has_progress=False):
    def is_up():
        found = replicas(site)
        live = [
            worker
            for replica in found
            for worker in replica["workers"]
            if worker["state"] in ("current", "refusing", "drifted")
        ]
        works = not has_progress or any(replica["progress"] for replica in found)
        return found and len(live) >= workers and works

    until(f"{workers} workers", is_up, pause=0.2)


def listen(site, flags=""):
    process = site.start(
        BINARY, *shlex.split(f"listen --config baseline.json --dir config {flags}")
    )
    until("the listener", lambda: process.stdout)


def supervised(site, *arguments):
    """Under a shell that starts it again whenever it ends."""
    loop = 'while :; do python "$@" & echo $!; wait; sleep 0.5; done'
    return site.start("sh", "-c", loop, "sh", *arguments)


def restart(supervisor):
    pids = supervisor.stdout.split()
    supervisor.signal_child(int(pids[-1]), signal.SIGTERM)
    until("the restart", lambda: supervisor.stdout.split() != pids)


def loops(kind, has_progress=False):
    def start(site):
        listen(site)
        for _ in range(2):
            site.python(PROGRAMS / "loops.py", kind)
        await_fleet(site, 2, has_progress)

    return start


def upstream(site):
    # A second replica, which is there to vouch when the first has ended.
    listen(site)
    site.application("east", "import mdx_config.upstream")
    await_fleet(site, 2, has_progress=True)


def crash_loop(site):
    listen(site)
    supervised(site, PROGRAMS / "loops.py", "catches")
    await_fleet(site, 1)


def gunicorn(flags, **variables):
    def start(site):
        listen(site)
        line = f"-m gunicorn -w 2 -b unix:web.sock --timeout 4 --no-control-socket {flags}"
        server = site.python(
            *shlex.split(line), "--pythonpath", PROGRAMS, "web:application", **variables
        )
        client = site.python(PROGRAMS / "requests_to.py", "web.sock")
        until("an answer", lambda: " 100" in client.stdout or server.child.poll())
        await_fleet(site, 2 + ("--preload" in flags))

    return start


def restarted_main(kind):
    def start(site):
        listen(site)
        supervisor = supervised(site, PROGRAMS / "main_process.py", kind)
        until("the main process", lambda: len(replicas(site)) == 2, pause=0.2)
        return lambda: restart(supervisor)

    return start


def troubled_by_old_value(kind):
    def start(site):
        loops(kind)(site)
        site.run("set --wait behaviorMaxPoints=150")
        until("the trouble", lambda: replicas(site)[0]["incidents"], pause=0.2)

    return start


def whole_replica(site):
    """It is stopped on purpose too, if it has lasted."""
    listen(site)
    site.python(PROGRAMS / "loops.py", "hangs_at_start")
    replica = site.python(PROGRAMS / "whole_replica.py")
    await_fleet(site, 2)

    def stop():
        with contextlib.suppress(subprocess.TimeoutExpired):
            replica.child.wait(4)
        replica.child.terminate()

    return stop


def successor_hangs(site):
    listen(site)
    site.python(PROGRAMS / "loops.py", "hangs_at_start")
    supervisor = supervised(site, PROGRAMS / "loops.py", "hangs_at_start")
    await_fleet(site, 2, has_progress=True)
    return lambda: restart(supervisor)


def celery(site):
    listen(site)
    line = (
        "-m celery -A tasks worker -c 2 --max-tasks-per-child 5 --without-mingle --without-gossip"
    )
    site.python(*shlex.split(line), PYTHONPATH=str(PROGRAMS))
    site.python(PROGRAMS / "tasks.py")
    await_fleet(site, 1, has_progress=True)


def pool_for_each_batch(site):
    listen(site)
    site.python(PROGRAMS / "batches.py")
    await_fleet(site, 1, has_progress=True)


def drift_and_restart_of_service(site):
    catalog = site.ask("keys")
    catalog["keys"] = [key for key in catalog["keys"] if key["name"] != "in3dMode"]
    (site.folder / "narrow.json").write_text(json.dumps(catalog))
    listen(site, "--catalog narrow.json")
    site.python(PROGRAMS / "loops.py", "raises")
    await_fleet(site, 1)
    site.run("set in3dMode=true", 1)
    until("the drift", lambda: replicas(site)[0]["drift"], pause=0.2)

    def restart_service():
        site.service.stop()
        site.serve(site.variables["MDX_CONFIG_SERVER"].removeprefix("http://"))

    return restart_service


def rolling_restart(site):
    listen(site)
    supervisors = [supervised(site, PROGRAMS / "loops.py", "crashes") for _ in range(2)]
    await_fleet(site, 2)
    return lambda: [restart(supervisor) for supervisor in supervisors]


ABORTED = "gunicorn aborted it"
SILENT = "it has (stalled|reported no progress)"
CASES = {
    "upstream's runner": Case(upstream, "ValueError: no room|ValueError.'no room"),
    "catch, log and exit": Case(loops("catches"), "its workers have left"),
    "the same, supervised": Case(crash_loop, "its workers have left"),
    "the same, and main ends": Case(whole_replica, "without saying that it was asked to"),
    "gunicorn": Case(gunicorn("--max-requests 20"), ABORTED),
    "gunicorn, gevent": Case(gunicorn("-k gevent"), ABORTED),
    "gunicorn, preload": Case(gunicorn("--preload --max-requests 20"), ABORTED),
    "gunicorn, gevent, preload": Case(gunicorn("-k gevent --preload"), ABORTED),
    "the same, patched at import": Case(
        gunicorn("-k gevent --preload", PATCH_AT_IMPORT="1"), ABORTED
    ),
    "only thread ends": Case(loops("raises_in_thread"), "a thread ended with ValueError"),
    "hang": Case(loops("hangs", has_progress=True), SILENT),
    "a successor hangs": Case(successor_hangs, "its new workers do no work"),
    "slowdown": Case(loops("slows", has_progress=True), "has fallen", "--min-progress 50%"),
    "main exits at start": Case(restarted_main("exits"), "after it had started with the change"),
    "main crashes at start": Case(restarted_main("crashes"), "it died, and was started again"),
    "old value has trouble": Case(troubled_by_old_value("complains"), "the queue overflows"),
    "the same, with a handler": Case(troubled_by_old_value("complains_of_model"), "overflows"),
    "Celery": Case(celery, SILENT),
    "pool for each batch": Case(pool_for_each_batch, SILENT),
    "tool with preexec_fn": Case(loops("runs_tool"), "ValueError: no room"),
    "drift, service restarts": Case(drift_and_restart_of_service, "ValueError: no room"),
    "rolling restart": Case(rolling_restart, "it died"),
}


def try_value(site, case, value):
    """Gives the trial as the service has it at its end."""
    site.variables["MDX_CONFIG_SERVER"] = site.serve()
    meanwhile = case.start(site)
    started = site.run(f"set --trial 8s {case.flags} behaviorMaxPoints={value}")
    assert re.search(r"trial \d+ running", started), started
    if meanwhile:
        meanwhile()

    def ended():
        trial = site.ask("trial list")["trials"][0]
        return trial["state"] != "running" and trial

    return until("the trial's end", ended, pause=0.5)
