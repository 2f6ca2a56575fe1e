"""For gunicorn. A request with the harmful value blocks its whole worker."""

import os

if "PATCH_AT_IMPORT" in os.environ:
    from gevent import monkey

    monkey.patch_all()

import ctypes
import subprocess

from mdx_config import Monitor

config = Monitor("config", fork_handlers=True)
built = {}


@config.on_change("behaviorMaxPoints")
def build(now, changes):
    built["points"] = now["behaviorMaxPoints"]


def application(environ, start_response):
    while built["points"] == 666:
        ctypes.CDLL(None).usleep(10_000)
    subprocess.run(["true"], check=True)
    start_response("200 OK", [])
    return [b"%d %d" % (os.getpid(), built["points"])]
