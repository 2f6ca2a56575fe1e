"""`multiprocessing`, the GIL, and the interpreter's exit."""

import ctypes
import os
import signal

import pytest

from harness import BINARY, TESTS, until
from mdx_config import Monitor
from verdicts import PROGRAMS

WAYS = [("spawn", "own"), ("forkserver", "own"), ("fork", "own"), ("fork", "parents")]


def start_replica(site, method, whose):
    replica = site.python(TESTS / "programs/replica.py", method, whose)
    until("the workers", lambda: len(replica.said("started")) == 2)
    return replica


@pytest.mark.parametrize(("method", "whose"), WAYS)
def test_each_child_is_a_worker_and_all_end_cleanly_without_being_closed(site, method, whose):
    replica = start_replica(site, method, whose)
    workers = 3 if whose == "parents" else 2
    site.has_workers(workers)
    assert f"applied: {workers} of {workers} workers" in site.run("set --wait behaviorMaxPoints=7")
    assert [points[-1] for points in replica.said("points").values()] == [7] * workers
    if method == "fork":
        refusals = list(replica.said("refusal").values())
        assert (
            refusals == [["this Listener belongs to the parent process; start a Monitor here"]] * 2
        )

    (site.folder / "stop").touch()
    assert replica.wait() == 0
    assert "Traceback" not in replica.stderr
    assert "no replica is alive" in site.run("status")


@pytest.mark.parametrize("whose", ["own", "parents"])
def test_forked_children_do_not_keep_their_dead_parents_locks(site, whose):
    replica = start_replica(site, "fork", whose)
    os.kill(replica.child.pid, signal.SIGKILL)
    replica.wait()
    listener = site.listen()
    until("the children alone", lambda: listener.status().workers == 2)
    site.run("set behaviorMaxPoints=7")
    children = replica.said("started")
    until(
        "the change",
        lambda: all(replica.said("points").get(pid, [])[-1:] == [7] for pid in children),
    )


@pytest.mark.parametrize("ending", ["sys.exit()", "multiprocessing"])
def test_a_forked_child_that_ends_takes_only_its_own_report_with_it(site, ending):
    site.listen()
    program = f"""
import multiprocessing, os, sys, mdx_config
config = mdx_config.Monitor("config")
config.on_change(lambda now, changes: None)
if {ending == "multiprocessing"}:
    child = multiprocessing.get_context("fork").Process(target=config.snapshot)
    child.start()
    child.join()
    assert child.exitcode == 0
elif os.fork() == 0:
    sys.exit()
else:
    assert os.wait()[1] == 0
assert [name.split("-")[0] for name in os.listdir("config/workers")] == [str(os.getpid())]
"""
    process = site.python("-c", program)
    assert process.wait() == 0, process.stderr
    assert os.listdir(site.dir / "workers") == []
    assert "gone" not in site.run("status")


@pytest.mark.parametrize("work", ["time.sleep(600)", "pass"])
def test_the_interpreter_exits_while_a_handler_runs(site, work):
    site.listen()
    program = f"""
import threading, time, mdx_config
is_running = threading.Event()
@mdx_config.Monitor("config").on_change
def handler(now, changes):
    while now["behaviorMaxPoints"] == 1:
        is_running.set()
        {work}
print("started", flush=True)
is_running.wait()
"""
    process = site.python("-c", program)
    until("the start", lambda: process.stdout)
    site.run("set behaviorMaxPoints=1")
    assert process.wait() == 0
    assert process.stderr == "closing without waiting for a config handler that still runs\n"


def test_an_update_is_acked_and_applied_while_another_thread_holds_the_gil(site):
    site.listen()
    with Monitor(site.dir) as config:
        site.has_workers(1)
        command = (
            f"{BINARY} set --wait --timeout 20s --brokers {site.brokers} --topic {site.topic}"
            " behaviorMaxPoints=7"
        )
        # Unlike `CDLL`, this keeps the GIL for the whole call.
        assert ctypes.PyDLL(None).system(command.encode()) == 0
        assert config.snapshot()["behaviorMaxPoints"] == 7


def test_a_forked_child_follows_once_it_reads_and_leaves_the_handlers_to_its_parent(site):
    site.listen()
    program = """
import json, multiprocessing, os, subprocess, time, mdx_config
def say(**fields):
    os.write(1, (json.dumps({"pid": os.getpid(), **fields}) + "\\n").encode())
def read():
    while True:
        say(points=config.snapshot()["behaviorMaxPoints"])
        time.sleep(0.05)
config = mdx_config.Monitor("config")
config.on_change(lambda now, changes: say(handled=now["behaviorMaxPoints"]))
subprocess.run(["true"], preexec_fn=os.setsid)
fork = multiprocessing.get_context("fork")
fork.Process(target=time.sleep, args=(600,)).start()
fork.Process(target=read).start()
"""
    process = site.python("-c", program)
    process.reads(workers=1, points=100)
    site.has_workers(2)
    assert "applied: 2 of 2 workers" in site.run("set --wait behaviorMaxPoints=7")
    process.reads(workers=1, points=7)
    assert process.said("handled") == {process.child.pid: [100, 7]}
    assert "gone" not in site.run("status")


@pytest.mark.parametrize("forker", ["main", "handler"])
def test_a_call_that_a_fork_cuts_off_is_repeated_in_the_child_unless_it_has_forked(site, forker):
    site.listen()
    program = f"""
import json, multiprocessing, os, threading, time, mdx_config
is_running, has_forked, parent = threading.Event(), threading.Event(), os.getpid()
def fork():
    multiprocessing.get_context("fork").Process(target=child).start()
    has_forked.set()
def child():
    config.snapshot()
    time.sleep(600)
config = mdx_config.Monitor("config", fork_handlers=True)
@config.on_change
def handler(now, changes):
    if now["behaviorMaxPoints"] == 7 and {forker == "handler"}:
        fork()
    elif now["behaviorMaxPoints"] == 7 and os.getpid() == parent:
        is_running.set()
        has_forked.wait()
    print(json.dumps({{"pid": os.getpid(), "points": now["behaviorMaxPoints"]}}), flush=True)
is_running.wait()
fork()
"""
    process = site.python("-c", program)
    process.reads(workers=1, points=100)
    site.run("set behaviorMaxPoints=7")
    site.has_workers(2)
    process.reads(workers=2 if forker == "main" else 1, points=7)


def test_no_thread_of_a_child_reads_the_config_from_before_the_fork_even_after_a_failure(site):
    site.listen()
    program = """
import concurrent.futures, os, resource, time, mdx_config
config, unused = mdx_config.Monitor("config"), mdx_config.Monitor("config")
if os.fork():
    print("forked", flush=True)
    raise SystemExit(os.wait()[1] != 0)
while not os.path.exists("changed"):
    time.sleep(0.01)
def fails(call):
    try:
        call()
    except (mdx_config.Error, OSError):
        return True
unused.close()
assert fails(unused.status)
limits = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (0, limits[1]))
assert fails(config.snapshot)
resource.setrlimit(resource.RLIMIT_NOFILE, limits)
with concurrent.futures.ThreadPoolExecutor(8) as pool:
    read = pool.map(lambda _: config.snapshot()["behaviorMaxPoints"], range(8))
assert list(read) == [7] * 8
"""
    process = site.python("-c", program)
    until("the fork", lambda: process.stdout)
    site.run("set --wait behaviorMaxPoints=7")
    (site.folder / "changed").touch()
    assert process.wait() == 0, process.stderr


def test_daemon_workers_are_not_said_to_outlast_a_main_process_that_stops(site):
    site.listen()
    program = """
import multiprocessing, os, time, mdx_config
def work():
    with mdx_config.Monitor("other"):
        time.sleep(600)
options = {"topic": os.environ["MDX_CONFIG_TOPIC"], "bootstrap_timeout": 0}
with mdx_config.Listener("baseline.json", "other", **options) as listener:
    listener.wait_ready()
    multiprocessing.get_context("fork").Process(target=work, daemon=True).start()
    while listener.status().workers == 0:
        time.sleep(0.01)
"""
    process = site.python("-c", program)
    assert process.wait() == 0, process.stderr
    assert "may still run" not in site.run("set --wait behaviorMaxPoints=1")


@pytest.mark.parametrize("flags", [[], ["--preload"]])
@pytest.mark.parametrize("variables", [{}, {"PATCH_AT_IMPORT": "1"}])
def test_every_process_of_gunicorn_with_gevent_confirms_a_change(site, flags, variables):
    site.listen()
    line = "-m gunicorn -k gevent -w 2 -b unix:web.sock --no-control-socket --pythonpath"
    server = site.python(*line.split(), PROGRAMS, *flags, "web:application", **variables)
    client = site.python(PROGRAMS / "requests_to.py", "web.sock")
    workers = 2 + len(flags)
    site.has_workers(workers)
    applied = site.run("set --wait behaviorMaxPoints=300")
    assert f"applied: {workers} of {workers} workers" in applied
    until("the new value", lambda: " 300" in client.stdout)
    server.stop()
