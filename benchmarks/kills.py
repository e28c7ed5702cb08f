"""Kills training at random moments, every other time aiming at a save, and checks what is left each time.

python -m benchmarks.kills [--kills 100]
"""

import argparse
import multiprocessing
import os
import random
import sys
import tempfile
import time
from pathlib import Path

from nerfkiln import load_model
from nerfkiln.devices import choose_runtime
from nerfkiln.model.files import read_model_file
from tests.scenes import write_ball_dataset


def train(*arguments: str) -> None:
    from nerfkiln.cli import main

    sys.argv = ["nerfkiln", "train", "--device=cpu", "--threads=1", "--save-every=0", *arguments]
    sys.stderr = Path(os.devnull).open("w")  # noqa: SIM115
    main()


def saved_steps(path: Path) -> int:
    return read_model_file(path, with_training=True).training.fields["clock"]["steps"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=100)
    kills, chance, runtime = parser.parse_args().kills, random.Random(0), choose_runtime("cpu")
    processes = multiprocessing.get_context("forkserver")
    processes.set_forkserver_preload(["torch", "warp", "nerfkiln.cli"])  # saves seconds at each start
    with tempfile.TemporaryDirectory() as folder:
        dataset, path = write_ball_dataset(Path(folder, "ball")), Path(folder, "ball.nerf")
        steps = in_a_save = 0
        for kill in range(kills):
            budget = "--resume" if kill else "--steps=100000"
            job = processes.Process(target=train, args=(str(dataset), f"--output={path}", budget))
            before = path.stat().st_mtime_ns if kill else 0
            job.start()
            while job.is_alive() and (not path.exists() or path.stat().st_mtime_ns == before):
                time.sleep(0.005)
            time.sleep(chance.uniform(0, 0.3))
            while kill % 2 and job.is_alive() and not any(Path(folder).glob("*.part.nerf")):
                time.sleep(0.0005)
            if not job.is_alive():
                sys.exit(f"After kill {kill}, training did not resume.")
            job.kill()
            job.join()
            in_a_save += any(Path(folder).glob("*.part.nerf"))
            load_model(path, runtime)
            if saved_steps(path) <= steps:
                sys.exit(f"Kill {kill + 1} lost steps that had been saved.")
            steps = saved_steps(path)
    print(f"{kills} kills, {in_a_save} of them in a save: the model opened and trained on each time, to step {steps}.")


if __name__ == "__main__":
    main()
