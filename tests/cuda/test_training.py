"""Whole runs."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from nerfkiln import load_model
from nerfkiln.interface import Burst
from nerfkiln.methods.hashgrid import cuda
from nerfkiln.methods.hashgrid.design import DESIGN
from tests.cuda.rigs import runtime_of, using
from tests.runs import finish, held_out_psnr, on_cpu, start
from tests.scenes import write_ball_dataset

STEPS = 48


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_ball_dataset(tmp_path_factory.mktemp("ball"), size=32)


@pytest.fixture
def small_batches(monkeypatch):
    recipe = DESIGN.recipe
    sizes = {"first_batch": 2048, "last_batch": 2048}
    monkeypatch.setattr(cuda, "_SAMPLES_A_MULTIPROCESSOR", 0)
    with mock.patch.dict(vars(DESIGN), recipe=lambda workload: replace(recipe(workload), **sizes)):
        yield


def errors_of_a_run(trainer):
    """Of each step. They are taken singly, or the CPU, which sizes its batches once a burst, would draw more rays."""
    with trainer.model.runtime.working():
        return [trainer.learner.advance(Burst(step, 1, step / STEPS, 1.0)).error for step in range(STEPS)]


@pytest.mark.usefixtures("small_batches")
def test_a_short_run_learns_as_the_cpu_does_and_can_move_to_it(folder, newest_card, tmp_path):
    with using(newest_card):
        ours = start(folder, runtime_of(newest_card), steps=STEPS)
    errors = errors_of_a_run(ours)
    assert np.mean(errors[-8:]) < 0.2 * np.mean(errors[:4])

    pytest.importorskip("warp", reason="the CPU's fused kernels need it")
    on_the_cpu = [start(folder, steps=STEPS, seed=seed) for seed in range(4)]
    last_errors = [np.mean(errors_of_a_run(each)[-8:]) for each in on_the_cpu]
    psnrs = [held_out_psnr(each, folder) for each in on_the_cpu]
    ours.save(tmp_path / "card.nerf")
    moved = start(folder, resume=tmp_path / "card.nerf", steps=8)
    psnr = held_out_psnr(moved, folder)
    # So short a run depends on its random numbers, which the two do not share.
    assert np.mean(errors[-8:]) < 1.25 * max(last_errors)
    assert psnr > min(psnrs) - 0.5
    assert held_out_psnr(finish(moved), folder) > psnr


@pytest.mark.usefixtures("emulated")
def test_the_command_line_trains_on_the_emulator_without_warp(tmp_path):
    folder = write_ball_dataset(tmp_path / "ball", views=6, size=16)
    command = [
        sys.executable,
        "-m",
        "tests.cuda.emulate",
        "train",
        folder,
        "-o",
        tmp_path / "m.nerf",
        "--steps=4",
        "--json",
    ]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "emulated_90, fused kernels" in done.stderr
    assert json.loads(done.stdout)["steps"] == 4
    assert load_model(tmp_path / "m.nerf", on_cpu("reference")).method == "hashgrid"
