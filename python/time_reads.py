"""Times reads against a plain attribute read. `scripts/bench python` runs it on a release build."""

import json
import os
import tempfile
import timeit
from pathlib import Path
from statistics import median

from mdx_config import Listener

ROUNDS = 21
READS = 200_000
STATEMENTS = {
    "a plain attribute": "plain.max_points",
    "an app key from a held snapshot": "now['behaviorMaxPoints']",
    "taking a snapshot and reading one key": "config.snapshot()['behaviorMaxPoints']",
    "reporting progress": "config.progress(1)",
    "a sensor's key from a held snapshot": "now.sensor('camera-7')['sensorMinFrames']",
}


class Plain:
    def __init__(self) -> None:
        self.max_points = 200


def main(folder: Path) -> None:
    configs = [{"name": "sensorMinFrames", "value": "4"}]
    sensors = [{"id": f"camera-{number}", "configs": configs} for number in range(10_000)]
    baseline = folder / "baseline.json"
    baseline.write_text(json.dumps({"sensors": sensors}))
    brokers = os.environ["KAFKA_BROKERS"]
    with Listener(baseline, dir=folder / "config", brokers=brokers, topic=folder.name) as config:
        names = {"plain": Plain(), "config": config, "now": config.snapshot()}
        timers = {what: timeit.Timer(code, globals=names) for what, code in STATEMENTS.items()}
        rounds = [[timer.timeit(READS) for timer in timers.values()] for _ in range(ROUNDS)]
    times = [median(column) / READS * 1e9 for column in zip(*rounds, strict=True)]
    for what, time in zip(timers, times, strict=True):
        print(f"{what}: {time:.0f} ns, {time / times[0]:.1f} x the attribute")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
