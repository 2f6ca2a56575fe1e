"""The listener in a Python main process."""

import pickle
import signal
import threading

import pytest

from harness import PATIENCE, SECRET, items, until
from mdx_config import Error, Listener


def test_it_bootstraps_from_the_api_and_acks_once_its_own_handlers_have_returned(site, api):
    api.stored = {"app": items(behaviorMaxPoints=300)}
    is_running, may_return = threading.Event(), threading.Event()
    with Listener(site.folder / "baseline.json", site.dir, replica_id="east") as listener:
        assert listener.wait_ready() is True
        assert listener.snapshot()["behaviorMaxPoints"] == 300

        @listener.on_change
        def hold(now, changes):
            if now["behaviorMaxPoints"] == 301:
                is_running.set()
                may_return.wait(PATIENCE)

        reference = api.update({"app": items(behaviorMaxPoints=301)})
        assert is_running.wait(PATIENCE)
        assert "replica east: behind" in site.run("status")
        assert api.statuses[reference] == "pending"
        may_return.set()
        until("the ack", lambda: api.statuses[reference] == "success")
        status = listener.status()
        assert (status.replica, status.ready, status.applied) == ("east", True, 1)
        assert "mdx_config_ready 1" in listener.metrics()
    assert all(SECRET not in file.read_text() for file in site.dir.iterdir() if file.is_file())


def test_with_no_answer_it_goes_on_with_what_the_directory_holds(site):
    with site.listen():
        site.run("set behaviorMaxPoints=7")
    with Listener(site.baseline, site.dir, bootstrap_timeout=0.1) as listener:
        assert (listener.wait_ready(), listener.snapshot()["behaviorMaxPoints"]) == (False, 7)
    assert site.listen(fresh=True).snapshot()["behaviorMaxPoints"] == 100


def test_a_new_listener_has_the_remedy_and_never_the_stored_value(site):
    with site.listen():
        site.run("set behaviorMaxPoints=666")
    with Listener(site.baseline, site.folder / "other", bootstrap_timeout=0):
        site.run("set behaviorMaxPoints=7")
    calls = []
    with Listener(site.baseline, site.dir) as listener:
        assert listener.snapshot()["behaviorMaxPoints"] == 7
        listener.on_change(lambda now, changes: calls.append(now["behaviorMaxPoints"]))
    assert calls == [7]


def test_a_start_that_cannot_work_names_the_cause_and_no_secret(site):
    site.listen()
    other = site.folder / "other"
    bad = site.baseline | {"app": items(behaviorMaxPoints=0)}
    secret = {"sasl.password": SECRET, "acks": 0}
    for start, cause in [
        (lambda: Listener(site.baseline, site.dir), "another listener"),
        (lambda: Listener(bad, other), "must be int >= 1"),
        (lambda: Listener("nowhere.json", other), "nowhere.json"),
        (lambda: Listener(site.baseline, other, kafka=secret), "acks"),
        (lambda: Listener(site.baseline, other, bootstrap_timeout=-1), "bootstrap_timeout"),
        (lambda: Listener(site.baseline, other, workspace="../up"), "workspace"),
        (lambda: Listener(site.baseline, other, labels={"my site": "x"}), "the label name"),
    ]:
        with pytest.raises(Error, match=cause) as raised:
            start()
        assert SECRET not in str(raised.value)


def test_its_labels_are_laid_over_those_of_the_environment(site, monkeypatch):
    monkeypatch.setenv("MDX_CONFIG_LABELS", "site=east, ring=main")
    labels = {"ring": "canary"}
    with Listener(site.baseline, site.dir, replica_id="a", labels=labels, bootstrap_timeout=0):
        until("its labels", lambda: "ring=canary,site=east" in site.run("status"))


def test_it_cannot_be_sent_to_another_process(site):
    with pytest.raises(TypeError, match="start a Monitor there"):
        pickle.dumps(site.listen())


def test_ctrl_c_ends_the_wait_for_bootstrap(site):
    process = site.python(
        "-c",
        # A job that a script has put in the background starts with SIGINT ignored.
        "import signal\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import mdx_config\n"
        "listener = mdx_config.Listener('baseline.json', 'config', bootstrap_timeout=600)\n"
        "print('started', flush=True)\n"
        "listener.wait_ready()",
    )
    until("the start", lambda: process.stdout)
    process.child.send_signal(signal.SIGINT)
    assert process.wait() == -signal.SIGINT
    assert process.stderr.endswith("KeyboardInterrupt\n")
