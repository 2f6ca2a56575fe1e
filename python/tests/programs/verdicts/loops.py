"""Workers with a plain loop. The argument says what the harmful value does to them."""

import logging
import os
import subprocess
import sys
import threading
import time

from mdx_config import Monitor

HARMFUL = 666
TROUBLESOME = 150


def frame(config):
    points = config.snapshot()["behaviorMaxPoints"]
    time.sleep(0.02)
    return points


def raises(config):
    while True:
        if frame(config) == HARMFUL:
            raise ValueError("no room")


def catches(config):
    try:
        raises(config)
    except ValueError:
        logging.exception("giving up")


def raises_in_thread(config):
    threading.Thread(target=raises, args=(config,)).start()
    time.sleep(600)


def hangs(config):
    frames_left = 20
    while frames_left:
        frames_left -= frame(config) == HARMFUL
        config.progress(1)
    time.sleep(600)


def slows(config):
    while True:
        if frame(config) == HARMFUL:
            time.sleep(0.2)
        config.progress(1)


def complains(config):
    def camera():
        while True:
            if frame(config) in (TROUBLESOME, HARMFUL):
                config.report_trouble("the queue overflows")

    threading.Thread(target=camera).start()
    camera()


def complains_of_model(config):
    model = {}

    @config.on_change("behaviorMaxPoints")
    def rebuild(now, changes):
        time.sleep(0.3)
        model["points"] = now["behaviorMaxPoints"]

    while True:
        points = model["points"]
        time.sleep(0.02)
        if points in (TROUBLESOME, HARMFUL):
            config.report_trouble("the queue overflows")


def hangs_at_start(config):
    if frame(config) == HARMFUL:
        time.sleep(600)
    while frame(config):
        config.progress(1)


def runs_tool(config):
    while True:
        if frame(config) == HARMFUL:
            raise ValueError("no room")
        subprocess.run(["sleep", "0.1"], preexec_fn=os.setsid, check=True)


def crashes(config):
    while frame(config) != HARMFUL:
        pass
    os.abort()


with Monitor("config", fork_handlers=True) as monitor:
    monitor.on_change(lambda now, changes: None)
    globals()[sys.argv[1]](monitor)
sys.exit(1)
