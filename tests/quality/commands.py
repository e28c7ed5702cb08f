"""The `nerfkiln` command, run in this process: starting torch takes longer than most of these trainings."""

import contextlib
import io
import json
import sys
from pathlib import Path
from statistics import fmean
from unittest import mock

from nerfkiln import cli

DATASETS = Path(__file__).with_name("datasets")
ON_ONE_CORE = ("--device", "cpu", "--threads", 1)


def nerfkiln(*words):
    """Run the command, and return its standard output."""
    output = io.StringIO()
    with mock.patch.object(sys, "argv", ["nerfkiln", *map(str, words)]), contextlib.redirect_stdout(output):
        try:
            cli.main()
        except SystemExit as ending:
            assert not ending.code, f"{' '.join(sys.argv)} ended with {ending.code}"
    return output.getvalue()


def train(dataset, model, *flags):
    """The summary that `--json` prints."""
    return json.loads(nerfkiln("train", dataset, "-o", model, "--json", *ON_ONE_CORE, *flags))


def score(model, dataset):
    """The mean PSNR of the held-out views, in dB."""
    return fmean(view["psnr"] for view in json.loads(nerfkiln("eval", model, dataset, "--json", *ON_ONE_CORE))["views"])


def trained_score(dataset, *flags):
    """Train into the dataset's own folder, and score the result."""
    train(dataset, dataset / "model.nerf", *flags)
    psnr = score(dataset / "model.nerf", dataset)
    print(f"{dataset.name} {' '.join(map(str, flags))}: {psnr:.2f} dB")
    return psnr
