"""Feeds one of our parsers spoilt input, under a memory cap, and fails on anything but a clear refusal.

python -m benchmarks.fuzz datasets|messages|models [--seconds 600] [--seed 0]

Seconds are processor time. To see a fault again, give its seed. Linux only.
"""

import argparse
import faulthandler
import importlib
import os
import random
import resource
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

import psutil

MEMORY_CAP = 2 << 30  # beyond what the process holds once it is set up
LONGEST_CASE_SECONDS = 10


class Hang(BaseException):
    """No Exception, so that a parser's own handlers cannot take it for bad input."""


def _interrupt(*_: object) -> None:
    raise Hang


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parser", choices=["datasets", "messages", "models"])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    faulthandler.enable()
    signal.signal(signal.SIGPROF, _interrupt)
    tally: Counter[tuple[str, bool]] = Counter()
    faults: Counter[tuple] = Counter()
    with tempfile.TemporaryDirectory() as folder, Path(folder, "case").open("wb", buffering=0) as note:
        print(f"If it crashes, {note.name} names the case.", flush=True)
        cases = importlib.import_module(f"tests.fuzzing.{options.parser}").cases(Path(folder))
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + MEMORY_CAP,) * 2)
        seed, started = options.seed, time.process_time()
        while seed == options.seed or time.process_time() - started < options.seconds:
            for name, case in cases.items():
                os.pwrite(note.fileno(), f"{name}, seed {seed}".ljust(60).encode(), 0)
                signal.setitimer(signal.ITIMER_PROF, LONGEST_CASE_SECONDS)
                try:
                    tally[name, case(random.Random(seed))] += 1
                except KeyboardInterrupt:
                    options.seconds = 0
                except BaseException as error:  # a panic in Rust is no Exception either
                    place = (type(error), *traceback.extract_tb(error.__traceback__)[-1][:2])
                    faults[place] += 1
                    if faults[place] == 1:
                        print(f"{name}, seed {seed}: {traceback.format_exc(-4)[-2000:]}", flush=True)
            seed += 1
        signal.setitimer(signal.ITIMER_PROF, 0)
    for name in cases:
        print(f"{name}: {tally[name, True]:,} accepted, {tally[name, False]:,} refused")
    spent = time.process_time() - started
    print(f"{tally.total():,} cases and {faults.total()} faults in {spent:.0f} s, up to seed {seed}")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
