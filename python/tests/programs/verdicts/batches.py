"""A pool for each batch. It logs a batch that fails, and goes on."""

import logging
import multiprocessing
import time

from mdx_config import Monitor


def analyse(frame):
    if config.snapshot()["behaviorMaxPoints"] == 666:
        raise ValueError("no room")
    config.progress(1)


with Monitor("config") as config:
    while True:
        try:
            with multiprocessing.get_context("fork").Pool(2) as pool:
                pool.map(analyse, range(4))
        except ValueError:
            logging.exception("skipping a batch")
        time.sleep(0.3)
