"""Whether memory, file handles, threads and processes stay flat, at both ends of the link.

    .venv/bin/python -m benchmarks.endurance DATASET [--previews 2000] [--runs 50] [--restarts 50]

It exits with 1 if any of them grew in the last three fifths of a phase. Before that, the 16 open models fill up.
"""

import argparse
import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import psutil

from blender_addon.link.backend import BackendCommand
from blender_addon.link.connection import Connections
from blender_addon.link.steps import complete
from blender_addon.link.training import Training
from blender_addon.preview.feed import Feed
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.protocol.instances import NerfInstance
from nerfkiln.protocol.messages import Describe

BACKEND = BackendCommand((sys.executable, "-m", "nerfkiln"))
ALLOWED_GROWTH = np.array([50, 0, 0, 0])  # the allocator's own swing, in MB, and nothing else


def usage() -> np.ndarray:
    """Of this process and its children together: MB, open files, threads and processes."""
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    return np.sum([(each.memory_info().rss >> 20, each.num_fds(), each.num_threads(), 1) for each in family], 0)


def endure(name: str, count: int, action: Callable[[int], None]) -> bool:
    readings = []
    for indices in np.array_split(range(count), 5):
        for index in indices.tolist():
            action(index)
        time.sleep(0.5)
        readings.append(usage())
        print("{:4} {:9} {:5} MB {:3} files {:3} threads {} processes".format(index + 1, name, *readings[-1]))
    return bool((readings[-1] - readings[1] <= ALLOWED_GROWTH).all())


def wait_for(condition: Callable[[], object]) -> None:
    while not condition():
        time.sleep(0.001)


def measure(dataset: Path, model: Path, previews: int, runs: int, restarts: int) -> bool:
    connections = Connections()
    complete(Training(dataset, model, 5).run(connections, BACKEND))
    cameras, feed = [frame.camera.resized(160, 160) for frame in read_dataset(dataset).train], Feed(connections)

    def preview(index: int, shown: Path = model) -> None:
        instance = NerfInstance(str(shown), cameras[index % len(cameras)], np.eye(4), [], 0.01, 1e6)
        feed.want(instance, ("colour", "depth")[index % 2], None, index)
        wait_for(lambda: (feed.send(connections.local), feed.receive())[1])
        assert not feed.error, feed.error

    def run(index: int) -> None:
        """Start, look, stop, and look at the saved model."""
        training = Training(dataset, model.with_stem(f"run_{index}"), 600)
        steps = training.run(connections, BACKEND)
        wait_for(lambda: (next(steps), training.is_live)[1])
        preview(0, training.model)
        training.stopped = True
        complete(steps)
        preview(1, training.model)
        feed.close()
        training.model.unlink()

    def restart(_: int) -> None:
        connections.close_all()
        wait_for(lambda: not psutil.Process().children())
        connection = connections.connect(BACKEND)
        complete(connection.ask(Describe(str(model))))

    phases = [("previews", previews, preview), ("runs", runs, run), ("restarts", restarts, restart)]
    flat = [endure(*phase) for phase in phases if phase[1]]
    connections.close_all()
    return all(flat)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset", type=Path)
    for name, count in {"previews": 2000, "runs": 50, "restarts": 50}.items():
        parser.add_argument(f"--{name}", type=int, default=count)
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NERFKILN_HOME"] = folder
        model = Path(folder) / "model.nerf"
        sys.exit(not measure(chosen.dataset.resolve(), model, chosen.previews, chosen.runs, chosen.restarts))


if __name__ == "__main__":
    main()
