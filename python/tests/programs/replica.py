"""A main process with a listener and two workers. Arguments: start method, and whose monitor."""

import json
import multiprocessing
import os
import sys
import threading

from mdx_config import Error, Listener, Monitor, keys


def say(**fields):
    os.write(1, f"{json.dumps({'pid': os.getpid(), **fields})}\n".encode())


def print_changes(monitor):
    @monitor.on_change(keys.BEHAVIOR_MAX_POINTS)
    def _(now, changes):
        say(points=now[keys.BEHAVIOR_MAX_POINTS])


def work(listener, is_inherited):
    if listener:
        try:
            listener.snapshot()
        except Error as error:
            say(refusal=str(error))
    if not is_inherited:
        print_changes(Monitor("config"))
    say(started=True)
    # The monitor must outlast this function, which leaves the work to a thread.
    threading.Thread(target=wait_for_file).start()


def wait_for_file():
    while not os.path.exists("stop"):
        threading.Event().wait(0.01)


if __name__ == "__main__":
    method, whose = sys.argv[1:]
    options = {"brokers": os.environ["MDX_CONFIG_BROKERS"], "topic": os.environ["MDX_CONFIG_TOPIC"]}
    listener = Listener("baseline.json", "config", bootstrap_timeout=0, **options)
    listener.wait_ready()
    if whose == "parents":
        print_changes(Monitor("config", fork_handlers=True))
    arguments = (listener if method == "fork" else None, whose == "parents")
    for _ in range(2):
        multiprocessing.get_context(method).Process(target=work, args=arguments).start()
    # It ends without closing anything, once its children have.
