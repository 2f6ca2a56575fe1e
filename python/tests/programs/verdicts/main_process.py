"""A main process that reads the value only at its start. The argument says how it then fails."""

import os
import signal
import sys
import time

from mdx_config import Listener

signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
with Listener("baseline.json", "main", replica_id="main") as listener:
    is_harmed = listener.snapshot()["behaviorMaxPoints"] == 666
    if is_harmed and sys.argv[1] == "crashes":
        os.abort()
    if not is_harmed:
        time.sleep(600)
sys.exit(1)
