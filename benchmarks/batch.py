"""What `nerfkiln batch` adds to Blender's own work, and whether that grows with the number of assets.

python benchmarks/batch.py ASSETS [--copies 300] [--jobs N] [--recipe FILE]

With --copies, ASSETS is one self-contained asset, which is batched that many times.
The overhead is only measured with one job at a time.
"""

import argparse
import itertools
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

MOST_OVERHEAD = 3.0  # seconds
MOST_GROWTH = 1.25  # from the first third of the batch to the last


def run(
    assets: Path, output: Path, recipe: Path | None, jobs: int
) -> tuple[list[float], list[float], list[float], float]:
    """For each asset the seconds, the CPU seconds of all processes and the driver's megabytes; then its peak."""
    command = [sys.executable, "-m", "nerfkiln", "batch", assets, "-o", output, "--jobs", str(jobs)]
    marks, peak = [], 0.0
    with psutil.Popen(command + ["--recipe", recipe] * bool(recipe), stderr=subprocess.PIPE, text=True) as driver:
        for line in driver.stderr:
            if line.startswith("[") or "to do" in line:
                marks.append((time.monotonic(), sum(driver.cpu_times()[:4]), driver.memory_info().rss / 1e6))
            if line.startswith(f"[{len(marks) - 1}/{len(marks) - 1}]"):
                break
        while driver.status() != psutil.STATUS_ZOMBIE:  # while it writes the manifest and the sheets
            peak = max(peak, driver.memory_info().rss / 1e6)
            time.sleep(0.01)
    wall, cpu = ([b[kind] - a[kind] for a, b in itertools.pairwise(marks)] for kind in (0, 1))
    return wall, cpu, [mark[2] for mark in marks[1:]], peak


def overhead(entries: list[dict], wall: list[float], each: bool) -> float:
    """The largest that any asset took, in seconds, beyond import, render and any training."""
    overheads = []
    for entry, seconds in zip(entries, wall, strict=True):
        if "views" in entry:
            spent = entry["seconds"]
            overheads.append(seconds - sum(value for stage, value in spent.items() if stage != "capture"))
            if each:
                print(f"{entry['name']}: {spent}, overhead {overheads[-1]:.2f} s, {entry['bytes'] / 1e6:.1f} MB")
    print(f"Overhead: median {statistics.median(overheads):.2f} s, most {max(overheads):.2f} s")
    return max(overheads)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("assets", type=Path)
    parser.add_argument("--copies", type=int)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--recipe", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        assets, output = options.assets, Path(name, "out")
        if options.copies:
            assets = Path(name, "assets")
            assets.mkdir()
            for index in range(options.copies):
                shutil.copy(options.assets, assets / f"{index:06d}{options.assets.suffix}")
        wall, cpu, memory, peak = run(assets, output, options.recipe, options.jobs)
        entries = json.loads((output / "manifest.json").read_text())["assets"]
    misses = ["overhead"] * (options.jobs == 1 and overhead(entries, wall, not options.copies) >= MOST_OVERHEAD)
    if options.copies:
        third = options.copies // 3
        for label, values in (("seconds", wall), ("CPU seconds", cpu), ("driver MB", memory)):
            first, last = statistics.fmean(values[:third]), statistics.fmean(values[-third:])
            print(f"{label}: {first:.2f} in the first third, {last:.2f} in the last")
            misses += [label] * (last > first * MOST_GROWTH)
        print(f"driver MB while it writes the sheets: {peak:.0f}")
    sys.exit(f"Missed: {', '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    main()
