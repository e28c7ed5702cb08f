"""The folder's text: report.md to read, results.json with every figure, and log.txt with what the stages printed."""

import itertools
import json
import math
import platform
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

TARGET_PSNR = 33.0  # dB, to which the fused and the unfused step race
_TARGETS = {1.0: "33 dB", 5.0: "35.3 dB"}  # by seconds, on an H100
SPLAT_SECONDS, _SPLAT_TARGET = 20.0, "35.8 dB"
_FOLDERS = re.compile(r"""(?<![\w.:/\\])(?:[A-Za-z]:|\\)?[\\/](?:[^\s\\/"']+[\\/])+""")  # of any absolute path

Facts = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    stage: str
    status: str
    seconds: float = 0.0
    facts: Facts = field(default_factory=dict)
    log: str = ""

    @property
    def has_failed(self) -> bool:
        return not self.status.startswith(("passed", "skipped"))


def write(folder: Path, outcomes: list[Outcome], private: Mapping[Path, str]) -> None:
    """`private` gives a word to stand for each of some folders."""

    def public(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: public(each) for name, each in value.items()}
        if isinstance(value, list):
            return [public(each) for each in value]
        return anonymous(value, private) if isinstance(value, str) else value

    stages = {each.stage: {"status": each.status, "seconds": round(each.seconds, 1), **each.facts} for each in outcomes}
    results = public(stages)
    texts = {
        "report.md": "\n".join(_markdown(results)) + "\n",
        "results.json": json.dumps({"version": 1, "stages": results}, indent=1),
        "log.txt": "".join(f"==== {each.stage}: {each.status}\n{public(each.log)}\n" for each in outcomes),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in texts.items():
        (folder / name).write_text(text, "utf-8")


def anonymous(text: str, private: Mapping[Path, str]) -> str:
    """Without the machine's name, and with no more of any other path than its file's name."""
    names = {str(path): word for path, word in {Path.home(): "HOME", **private}.items() if path != path.parent}
    for path in sorted(names, key=len, reverse=True):  # these first, since they may have spaces
        text = re.sub(rf"{re.escape(path)}(?![\w-])", names[path], text)
    text = _FOLDERS.sub(".../", re.sub(r"\bHOME(?=[\\/])", "/HOME", text))
    for name in filter(None, (platform.node(), platform.node().partition(".")[0])):
        text = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "HOST", text)
    return text


def seconds_to_target(runs: list[Facts]) -> tuple[float, str]:
    """The budget that reaches `TARGET_PSNR`, between the two runs around it; else a bound, and "under " or "over "."""
    curve = sorted((run["seconds"], run["psnr"]) for run in runs)
    if curve[0][1] >= TARGET_PSNR:
        return curve[0][0], "under "
    for (short, low), (long, high) in itertools.pairwise(curve):
        if high >= TARGET_PSNR:
            return short * math.pow(long / short, (TARGET_PSNR - low) / (high - low)), ""
    return curve[-1][0], "over "


def _markdown(results: dict[str, Facts]) -> Iterator[str]:
    machine = results["machine"]
    yield f"# NeRF Kiln {machine['nerfkiln']} on {machine['card']}\n"
    if machine["emulated"]:
        yield "**A rehearsal at toy size, on a CPU that emulates a card. Its times and scores mean nothing.**\n"
    yield f"{machine['software']}. {machine['dataset']}, scored on white.\n"
    yield from _table(("Stage", "Outcome", "Seconds"), [(n, r["status"], r["seconds"]) for n, r in results.items()])
    fused, oldest, unfused = (results.get(name, {}) for name in ("speed", "oldest_path", "unfused"))
    yield "## Speed\n\nEach budget is a run of its own. None pays for compiling, reading the images or starting up.\n"
    splats = results.get("splats", {})
    speeds = _speed(fused, oldest, unfused, splats)
    yield from _table(("", "Measured", "The sm_75 path", "Target, for Lego on an H100"), speeds)
    kinds = ("fused", fused), ("fused, sm_75 path", oldest), (unfused.get("kernels"), unfused)
    runs = [
        (name, f"{run['seconds']:.3g}", f"{run['psnr']:.2f}", run["steps"], run["samples"], f"{run['start_up']:.1f}")
        for name, facts in (*kinds, ("splats", splats), ("dynamic", results.get("moving", {})))
        for run in facts.get("runs", [])
    ]
    yield from _table(("Kernels", "Seconds", "dB", "Steps", "Samples", "Seconds before the first step"), runs)
    for title, stage, key, columns in (
        ("First compilation", "compilation", "targets", ("Target", "First time, s", "From the cache, s")),
        ("By kernel", "profile", "kernels", ("During", "Kernel", "Launches", "Mean, us", "Share of the kernels' time")),
        ("With 4 GB, sized for a Good bake", "small_card", "methods", ("Method", "Kernels", "Peak, GB", "Notes")),
    ):
        if rows := results.get(stage, {}).get(key):
            yield f"## {title}\n"
            yield from _table(columns, rows)
    for stage in ("self_check", "moving", "twins", "doctor"):
        if summary := results.get(stage, {}).get("summary"):
            yield f"- **{stage}:** {summary}"


def _speed(fused: Facts, oldest: Facts, unfused: Facts, splats: Facts) -> list[tuple[str, ...]]:
    def score(facts: Facts, budget: float) -> str:
        return next((f"{run['psnr']:.2f} dB" for run in facts.get("runs", []) if run["budget"] == budget), "")

    def view(key: str) -> tuple[str, ...]:
        return tuple(f"{facts[key]:.1f} ms" if key in facts else "" for facts in (fused, oldest))

    rows: list[tuple[str, ...]] = [
        (f"{time:g} s", score(fused, time), score(oldest, time), target) for time, target in _TARGETS.items()
    ]
    rows.append(("A view of 1920 x 1080, on the card", *view("view_ms"), "10 ms"))
    rows.append(("The same, smoothed and copied to the host", *view("picture_ms"), ""))
    rows.append((f"Splats, {SPLAT_SECONDS:g} s", score(splats, SPLAT_SECONDS), "", _SPLAT_TARGET))
    if "view_ms" in splats:
        rows.append(("Their view of 1920 x 1080, on the card", f"{splats['view_ms']:.1f} ms", "", ""))
    times = [seconds_to_target(facts["runs"]) for facts in (fused, unfused) if facts.get("runs")]
    names = ["fused"] * bool(fused.get("runs")) + [f"unfused ({unfused.get('kernels')} kernels)"]
    for name, (seconds, bound) in zip(names, times, strict=False):
        rows.append((f"Time to {TARGET_PSNR:g} dB, {name}", f"{bound}{seconds:.2f} s", "", ""))
    if len(times) == 2:
        bounds = {times[0][1], {"under ": "over ", "over ": "under ", "": ""}[times[1][1]]} - {""}
        ratio = "unknown" if len(bounds) > 1 else f"{''.join(bounds)}{times[0][0] / times[1][0]:.3f}"
        rows.append(("Fused over unfused", ratio, "", "0.2 or less"))
    return rows


def _table(columns: tuple[str, ...], rows: list[Any]) -> Iterator[str]:
    for row in (columns, ["---"] * len(columns), *rows) if rows else ():
        yield f"| {' | '.join(map(str, row))} |"
    yield ""
