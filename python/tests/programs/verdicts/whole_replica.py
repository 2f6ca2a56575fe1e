"""A main process that ends when its workers have, which give up politely on the harmful value."""

import multiprocessing
import signal
import sys
import time

from mdx_config import Listener, Monitor


def work():
    with Monitor("whole") as config:
        while config.snapshot()["behaviorMaxPoints"] != 666:
            time.sleep(0.02)


signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
with Listener("baseline.json", "whole", replica_id="whole") as listener:
    listener.wait_ready()
    worker = multiprocessing.get_context("fork").Process(target=work, daemon=True)
    worker.start()
    worker.join()
