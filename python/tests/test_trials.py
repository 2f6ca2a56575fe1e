"""What a Python worker tells of a change that is on trial."""

import pytest

from harness import until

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
    ("points", "status", "ending"),
    [
        (301, 1, "a handler raised ValueError: no room"),
        (302, 1, "it reported trouble: no frames"),
        (303, 1, "it ended with IndexError: list index out of range"),
        (304, 1, "it ended with SystemExit: 3"),
        (305, 0, "trial 2 kept"),
    ],
)
def test_only_a_clean_stop_leaves_a_trial_to_be_kept(site, points, status, ending):
    url = site.serve()
    site.listen()
    worker = site.python("-c", WORKER)
    until("the worker", lambda: "started" in worker.stdout)

    site.run(f"set --server {url} --wait in3dMode=true")
    assert ending in site.run(
        f"set --server {url} --wait --trial 3s behaviorMaxPoints={points}", status
    )
