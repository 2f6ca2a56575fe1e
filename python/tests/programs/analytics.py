"""An application of upstream's kind, as it is before the move. Each worker prints what it reads."""

import json
import os
import sys
import time

from mdx.analytics.core.app import app_runner
from mdx.analytics.core.app.app_base import BaseApp


class Analytics(BaseApp):
    def __init__(self, config):
        super().__init__(config)
        self.num_workers = int(config.get_app_config("numWorkersForBehaviorCreation", "2"))
        self._printed = None

    def read(self, group_id_suffix):
        time.sleep(0.01)
        return [] if os.path.exists("idle") else ["frame"] * 3

    def process(self, messages, batch_stats):
        read = {
            "pid": os.getpid(),
            "points": self.config.behavior_max_points,
            "frames": self.config.sensor_min_frames("cam-7"),
        }
        if read != self._printed:
            self._printed = read
            os.write(1, f"{json.dumps(read)}\n".encode())
        if read["points"] == 666:
            raise ValueError("no room")
        if read["points"] == 667:
            time.sleep(600)
        if read["points"] == 668:
            sys.modules["mdx_config.upstream"].report_trouble("too few alerts")


if __name__ == "__main__":
    app_runner.run(Analytics)
