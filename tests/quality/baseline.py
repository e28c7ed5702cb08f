"""Short trainings whose held-out PSNR is on record, in baseline.json.

After a change that is meant to move a figure, record it again: `python -m tests.quality.baseline [CASE...]`.

Another processor, or another order of random numbers, gives what amounts to another seed. So a case is the mean of
enough seeds to bring its noise well inside the tolerance, and the record is made from other seeds than the test's.
Recording prints the margin. If it is under three times the noise, steady the case or give it more seeds.
"""

import json
import math
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev

from tests.quality.commands import DATASETS, score, train

RECORD = Path(__file__).with_name("baseline.json")
TOLERANCE = 0.3  # dB
FIRST_RECORDED_SEED = 100


@dataclass(frozen=True)
class Case:
    dataset: str
    method: str
    steps: int  # few enough that the score is still climbing, so that slower learning shows
    seeds: int
    recorded_seeds: int = 8

    def psnr(self, seed, folder):
        dataset, model = DATASETS / self.dataset, folder / f"{seed}.nerf"
        summary = train(dataset, model, "--method", self.method, "--steps", self.steps, "--seed", seed)
        assert summary["steps"] == self.steps, "Training was stopped early"
        return score(model, dataset)


CASES = {
    "capture": Case("capture", "hashgrid", steps=200, seeds=4),
    "cutout": Case("cutout", "hashgrid", steps=300, seeds=3),
    "planes": Case("cutout", "hashgrid", steps=650, seeds=2, recorded_seeds=6),  # the shortest run that has them
    "optics": Case("optics", "hashgrid", steps=300, seeds=3),
    # An unbounded scene starts as haze, and chance decides how soon that clears. Until it has, runs differ by 0.2 dB.
    "photos": Case("walk", "hashgrid", steps=1400, seeds=6, recorded_seeds=16),
    "nerf": Case("cutout", "nerf", steps=120, seeds=1),
    "voxels": Case("cutout", "voxels", steps=70, seeds=1, recorded_seeds=3),
    "surface": Case("cutout", "surface", steps=100, seeds=3),
    "dynamic": Case("moving", "dynamic", steps=150, seeds=5, recorded_seeds=6),  # at 600 steps it scores 6.7 dB more
}


def read_record():
    """For each case, its `psnr` and the standard `deviation` of one run."""
    return json.loads(RECORD.read_bytes())


def record(name):
    case = CASES[name]
    seeds = range(FIRST_RECORDED_SEED, FIRST_RECORDED_SEED + case.recorded_seeds)
    with tempfile.TemporaryDirectory() as folder:
        scores = [case.psnr(seed, Path(folder)) for seed in seeds]
    figures = {"psnr": round(fmean(scores), 2), "deviation": round(stdev(scores), 3)}
    RECORD.write_text(json.dumps(read_record() | {name: figures}, indent=2) + "\n")
    noise = stdev(scores) * math.sqrt(1 / case.seeds + 1 / len(scores))
    print(f"{name}: {fmean(scores):.2f} dB. The tolerance is {TOLERANCE / noise:.1f} times the test's noise.")


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        record(name)
