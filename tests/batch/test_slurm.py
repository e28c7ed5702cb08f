"""These start a Slurm of their own. NERFKILN_TEST_ASSETS may name a folder of assets to use."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.batch import cluster
from tests.batch.cluster import ask, wait_until
from tests.batch.running import SMALL, dataset_files, entries, make_assets, run_batch, start_batch
from tests.places.runs import blocks_of, tensors_of
from tests.places.street import scenery_of, write_street

pytestmark = pytest.mark.skipif(
    not (os.environ.get("NERFKILN_TEST_SLURM") and cluster.is_available()),
    reason="needs NERFKILN_TEST_SLURM=1, root, and the packages slurmctld, slurmd, slurm-client and munge",
)

MANY_VIEWS = "[capture]\nviews = 60\ntest_views = 1\nsize = 48\nsamples = 2\n[slurm]\ncpus = 1\n"


@pytest.fixture(scope="module")
def slurm():
    with cluster.running() as environment:
        yield environment


@pytest.fixture(scope="module")
def asset(tmp_path_factory):
    return make_assets(tmp_path_factory.mktemp("asset"), "good_glb.glb")


def start_and_reach_halfway(asset, output, slurm):
    """The batch, the id of its job, and when each view so far was written."""
    batch = start_batch(asset, output, "--slurm", recipe=MANY_VIEWS, env=slurm)
    wait_until((output / "good_glb/train/r_0020.png").exists)
    early = {file: file.stat().st_mtime_ns for file in output.glob("good_glb/train/r_000*.png")}
    return batch, ask(slurm, "squeue", "--noheader", "--format=%i").strip(), early


def assert_finished_without_redoing(output, early):
    assert entries(output)["good_glb"]["status"] == "ok"
    assert len(list(output.glob("good_glb/train/*.png"))) == 60
    assert early == {file: file.stat().st_mtime_ns for file in early}


def test_slurm_gives_the_same_files_as_this_machine(slurm, tmp_path):
    given = os.environ.get("NERFKILN_TEST_ASSETS")
    assets = Path(given) if given else make_assets(tmp_path / "assets", "good_obj.obj", "dark.blend", "empty.glb")
    recipe = SMALL + "[lighting]\nkind = 'random'\n[slurm]\ncpus = 1\n"
    run_batch(assets, tmp_path / "here", recipe=recipe)
    run_batch(assets, tmp_path / "there", "--slurm", recipe=recipe, env=slurm)
    here, there = (dataset_files(tmp_path / name) for name in ("here", "there"))
    assert here
    assert here.keys() == there.keys()
    assert [name for name in here if here[name].read_bytes() != there[name].read_bytes()] == []
    for mine, theirs in zip(*(entries(tmp_path / name).values() for name in ("here", "there")), strict=True):
        assert mine | {"seconds": 0} == theirs | {"seconds": 0}


def test_a_job_cancelled_halfway_is_finished_by_a_rerun(slurm, asset, tmp_path):
    batch, job, early = start_and_reach_halfway(asset, tmp_path / "out", slurm)
    ask(slurm, "scancel", job)
    assert "1 pending" in batch.communicate()[0]
    run_batch(asset, tmp_path / "out", "--slurm", recipe=MANY_VIEWS, env=slurm)
    assert_finished_without_redoing(tmp_path / "out", early)


def test_a_pre_empted_job_goes_on_by_itself(slurm, asset, tmp_path):
    batch, job, early = start_and_reach_halfway(asset, tmp_path / "out", slurm)
    ask(slurm, "scontrol", "requeue", job)
    wait_until(lambda: "PENDING" in ask(slurm, "squeue", "--noheader", "--format=%T"))
    ask(slurm, "scontrol", "update", f"JobId={job}", "StartTime=now")  # or Slurm waits two minutes
    assert "1 ok" in batch.communicate()[0]
    assert_finished_without_redoing(tmp_path / "out", early)


def test_a_job_that_dies_is_sent_again(slurm, asset, tmp_path):
    batch, job, early = start_and_reach_halfway(asset, tmp_path / "out", slurm)
    ask(slurm, "scancel", "--signal=USR1", job)  # nothing handles it, so the job's processes die
    assert "1 ok" in batch.communicate()[0]
    assert len(list(tmp_path.glob("out/.batch/slurm/*"))) == 2
    assert_finished_without_redoing(tmp_path / "out", early)


def test_training_follows_the_shards_even_if_the_batch_is_killed(slurm, asset, tmp_path):
    output, recipe = tmp_path / "out", MANY_VIEWS + "[train]\nsteps = 200\n"
    with start_batch(asset, output, "--slurm", "--shards", "2", recipe=recipe, env=slurm) as batch:
        wait_until(lambda: "Dependency" in ask(slurm, "squeue", "--noheader", "--format=%r"))
        batch.kill()
    text = run_batch(asset, output, "--slurm", recipe=recipe, env=slurm)
    assert "Waiting for the Slurm jobs" in text
    assert "1 done before" in text
    assert entries(output)["good_glb"]["psnr"] > 12


@pytest.mark.parametrize(("setting", "cause"), [("partition = 'none'", "partition"), ("minutes = 500", "never start")])
def test_impossible_requests_are_named(slurm, asset, tmp_path, setting, cause):
    assert cause in run_batch(asset, tmp_path / "out", "--slurm", recipe=f"[slurm]\n{setting}", env=slurm, code=2)


def test_a_place_has_the_same_bytes_as_on_this_machine(slurm, tmp_path):
    street = write_street(tmp_path / "street", scenery=scenery_of(left_out=[4]))
    (tmp_path / "cluster.toml").write_text("[slurm]\ncpus = 1\n")
    for name, flags in {"here": [], "there": ["--slurm", "--recipe", tmp_path / "cluster.toml"]}.items():
        command = ["train", street, "-o", tmp_path / f"{name}.nerf", "--steps=200", "--block-size=6", "--device=cpu"]
        subprocess.run([sys.executable, "-m", "nerfkiln", *command, *flags], env=slurm, check=True)
    assert len(ask(slurm, "squeue", "--noheader", "--array", "--states=all", "--format=%i").split()) >= 4
    assert len(blocks_of(tmp_path / "here.nerf")) == 2
    assert tensors_of(tmp_path / "there.nerf") == tensors_of(tmp_path / "here.nerf")
    assert not list(tmp_path.glob(".*.blocks"))
