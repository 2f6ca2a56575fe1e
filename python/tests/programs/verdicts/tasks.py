"""For Celery, with a folder as its broker. Run as a script, it sends tasks."""

import os
import time

from celery import Celery

from mdx_config import Monitor

for folder in ("sent", "queue"):
    os.makedirs(folder, exist_ok=True)
app = Celery("tasks", broker="filesystem://")
app.conf.broker_transport_options = {
    "data_folder_in": "queue",
    "data_folder_out": "sent",
    "polling_interval": 0.05,
}


@app.task(name="analyse")
def analyse():
    if config.snapshot()["behaviorMaxPoints"] == 666:
        raise ValueError("no room")
    config.progress(1)


if __name__ == "__main__":
    while True:
        analyse.delay()
        # Celery ends on a message that it finds half written.
        for name in os.listdir("sent"):
            os.rename(f"sent/{name}", f"queue/{name}")
        time.sleep(0.1)
else:
    config = Monitor("config")
