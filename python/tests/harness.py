"""What every test shares: a topic, a folder, and processes that end with the test."""

import contextlib
import json
import os
import shlex
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

from confluent_kafka.admin import AdminClient, NewTopic

from mdx_config import Listener

TESTS = Path(__file__).parent
PROJECT = TESTS.parent.parent
BINARY = Path(os.environ.get("MDX_TEST_BINARY", PROJECT / "target/debug/mdx-config"))
# Only a test that is about to fail waits this long.
PATIENCE = 60
SECRET = "hunter2-do-not-leak"


def until(what, holds, pause=0.005):
    deadline = time.monotonic() + PATIENCE
    while not (found := holds()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return found


def items(**values):
    return [{"name": name, "value": str(value)} for name, value in values.items()]


class Process:
    """A program in a process group of its own, with its output in files."""

    def __init__(self, command, folder, environment):
        name = uuid.uuid4().hex[:8]
        self._out, self._err = folder / f"{name}.out", folder / f"{name}.err"
        with self._out.open("w") as out, self._err.open("w") as err:
            self.child = subprocess.Popen(
                command, cwd=folder, env=environment, stdout=out, stderr=err, process_group=0
            )

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def said(self, field):
        """By process: each value that it has printed in that field."""
        found = {}
        for line in self.stdout.rpartition("\n")[0].splitlines():
            fields = json.loads(line)
            if field in fields:
                found.setdefault(fields["pid"], []).append(fields[field])
        return found

    def reads(self, workers=2, **expected):
        def has_them():
            assert self.child.poll() is None, self.stderr
            return all(
                [values[-1] for values in self.said(field).values()] == [value] * workers
                for field, value in expected.items()
            )

        until(f"{workers} workers to read {expected}", has_them)

    def wait(self):
        return self.child.wait(PATIENCE)

    def stop(self):
        self.child.terminate()
        assert self.wait() == 0, self.stderr
        assert "Traceback" not in self.stderr, self.stderr

    def signal_child(self, pid, number):
        """Does nothing if that process has ended."""
        with contextlib.suppress(ProcessLookupError):
            if os.getpgid(pid) == self.child.pid:
                os.kill(pid, number)

    def kill_all(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.child.pid, signal.SIGKILL)
        self.child.wait()


class Site:
    """One deployment: a topic of its own, and a folder with a baseline in it."""

    def __init__(self, folder, stack):
        self.folder = folder
        self.dir = folder / "config"
        self.brokers = os.environ["KAFKA_BROKERS"]
        self.topic = f"mdx-test-{uuid.uuid4().hex}"
        self.stack = stack
        admin = AdminClient({"bootstrap.servers": self.brokers})
        admin.create_topics([NewTopic(self.topic, 1, 1)])[self.topic].result(PATIENCE)
        until(
            "the topic",
            lambda: admin.list_topics(self.topic, PATIENCE).topics[self.topic].partitions,
        )
        self.variables = {}
        self.set_baseline()

    def set_baseline(self, **app):
        topics = items(notification=self.topic)
        self.baseline = {
            "app": items(**{"behaviorMaxPoints": 100, "sourceType": "kafka", **app}),
            "sensors": [{"id": "default", "configs": items(sensorMinFrames=4)}],
            "kafka": {"brokers": self.brokers, "topics": topics},
            "mqtt": {"password": SECRET},
        }
        (self.folder / "baseline.json").write_text(json.dumps(self.baseline))

    def start(self, *command, **variables):
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("MDX_CONFIG_") and name != "CONFIG_DIR"
        }
        environment |= {
            "MDX_CONFIG_BROKERS": self.brokers,
            "MDX_CONFIG_TOPIC": self.topic,
            "PATH": f"{BINARY.parent}:{Path(sys.executable).parent}:{os.environ['PATH']}",
            "PYTHONPATH": str(TESTS / "stand_in"),
            **self.variables,
            **variables,
        }
        process = Process(command, self.folder, environment)
        self.stack.callback(process.kill_all)
        return process

    def python(self, *arguments, **variables):
        return self.start(sys.executable, *arguments, **variables)

    def run(self, line, status=0):
        """Runs `mdx-config`, and gives all that it has printed."""
        process = self.start(BINARY, *shlex.split(line))
        assert process.wait() == status, process.stdout + process.stderr
        return process.stdout + process.stderr

    def ask(self, line):
        """Runs `mdx-config`, and gives its answer in JSON."""
        process = self.start(BINARY, *shlex.split(line), "--json")
        assert process.wait() == 0, process.stdout + process.stderr
        return json.loads(process.stdout)

    def serve(self, address="127.0.0.1:0"):
        process = self.service = self.start(BINARY, "serve", "--data", "data", "--http", address)
        return until("the service", lambda: process.stdout.partition("\n")[0]).split()[1]

    def listen(self, **options):
        listener = Listener(self.baseline, self.dir, **{"bootstrap_timeout": 0, **options})
        self.stack.enter_context(listener).wait_ready()
        return listener

    def application(self, name, first_line="", **variables):
        """Starts a replica of `programs/analytics.py`, with a line added at its top."""
        script = self.folder / f"{name}.py"
        script.write_text(first_line + "\n" + (TESTS / "programs/analytics.py").read_text())
        variables = {
            "STAND_IN_CONFIG_DIR": str(self.folder / name),
            "MDX_CONFIG_REPLICA_ID": name,
            **variables,
        }
        return self.python(script, "--config", "baseline.json", **variables)

    def has_workers(self, count):
        until(f"{count} workers", lambda: self.run("status").count("): current") == count)
