"""Prints how often a trial keeps a harmful value, and how often it takes back a good one."""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness import Site
from verdicts import CASES, GOOD, HARMFUL, try_value


def outcome_of(name: str, value: int) -> str:
    """`right`, `wrong`, or `failed` if there was no verdict."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        try:
            trial = try_value(Site(Path(folder), stack), CASES[name], value)
        except Exception as error:
            print(f"{name}, {value}: no verdict: {error!r}", file=sys.stderr)
            return "failed"
    if (trial["state"] == "kept") == (value == GOOD):
        return "right"
    print(f"{name}, {value}: {trial['state']}: {trial['cause']}", file=sys.stderr)
    return "wrong"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the programs whose name has one of these")
    parser.add_argument("--rounds", type=int, default=20)
    parser.add_argument("--at-once", type=int, default=8, help="how many trials run side by side")
    parser.add_argument("--busy", action="store_true", help="keep every core busy meanwhile")
    options = parser.parse_args()
    names = [name for name in CASES if any(part in name for part in options.names or [""])]
    runs = [(name, value) for name in names for value in (HARMFUL, GOOD)] * options.rounds
    with contextlib.ExitStack() as stack:
        for _ in range(len(os.sched_getaffinity(0)) if options.busy else 0):
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while 1: pass"]))
            stack.callback(spinner.kill)
        with ThreadPoolExecutor(options.at_once) as pool:
            outcomes = pool.map(lambda run: outcome_of(*run), runs)
            counts = Counter(zip(runs, outcomes, strict=True))

    def wrong(name: str, value: int) -> str:
        errors, right = (counts[(name, value), outcome] for outcome in ("wrong", "right"))
        return f"{errors} of {errors + right}"

    print(f"{'program':30}{'harmful, kept':>16}{'good, taken back':>20}")
    for name in names:
        print(f"{name:30}{wrong(name, HARMFUL):>16}{wrong(name, GOOD):>20}")
    totals = Counter(outcome for _, outcome in counts.elements())
    print(f"{totals['wrong']} wrong, and {totals['failed']} with no verdict, of {len(runs)}")
    return int(totals["right"] < len(runs))


if __name__ == "__main__":
    sys.exit(main())
