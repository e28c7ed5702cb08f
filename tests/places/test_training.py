"""Runs in blocks: when they are chosen, and stopping, sharing and repeating them."""

import contextlib
import itertools
import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from nerfkiln import KilnError, images, read_dataset
from nerfkiln.blocks.layout import within
from nerfkiln.images.ball import ball_cameras
from nerfkiln.training import Trainer, TrainOptions
from nerfkiln.training.blocks.cutting import cut
from nerfkiln.training.blocks.matching import matched
from nerfkiln.training.blocks.survey import Survey
from nerfkiln.training.blocks.workers import Workers
from nerfkiln.training.choice import plan_if_a_place, start_training
from tests.places.runs import SHORT, blocks_of, opened, psnr, start, tensors_of, train
from tests.places.street import BOXES, HELD_OUT, TOWER, camera_at, passes, write_street
from tests.runs import finish, held_out_psnr, on_cpu


@pytest.fixture(scope="module")
def short_model(street):
    return train(street, street.parent / "short.nerf", steps=SHORT)


def ground(side, footprint):
    """A square of it, seen evenly."""
    points = np.random.default_rng(0).random((20_000, 3)) * (side, side, 0)
    footprints = np.broadcast_to(footprint(points), len(points))
    return Survey(
        np.zeros(len(points), int), points[:, :2], points, footprints, footprints, (side / footprints) ** 2 / 5e3
    )


def test_cells_fill_space_and_follow_the_area_and_the_detail():
    small, large = (cut(ground(side, lambda points: 0.03), None) for side in (100, 200))
    assert (len(small), len(large)) == (9, 36)
    anywhere = np.random.default_rng(1).normal(100, 150, (1000, 3))
    assert (sum(within(anywhere, cell) for cell in large) == 1).all()
    uneven = cut(ground(200, lambda points: np.where(points[:, 0] < 100, 0.03, 0.09)), None)
    assert sum(cell[1, 0] < 110 for cell in uneven) > 3 * sum(cell[0, 0] > 90 for cell in uneven) > 0


def test_too_many_blocks_are_refused():
    with pytest.raises(KilnError, match="over 4,096 blocks"):
        cut(ground(100, lambda points: 0.03), 0.01)


def test_a_place_is_trained_in_blocks_unless_that_is_forbidden_or_impossible(street, ball_dataset, tmp_path):
    def plan(folder, **options):
        return plan_if_a_place(read_dataset(folder), TrainOptions(**options), on_cpu())

    assert len(plan(street).layout.blocks) == 1
    assert not any([plan(street, blocks="off"), plan(street, method="voxels"), plan(ball_dataset)])
    assert isinstance(start(ball_dataset, tmp_path / "ball.nerf", block_size=None, steps=1), Trainer)
    with pytest.raises(KilnError, match="cannot be trained in blocks, as the poses"):
        plan(street, blocks="on", refine_poses=True)


def test_only_many_photos_that_are_spread_out_are_taken_for_a_place(ball_dataset):
    dataset = read_dataset(ball_dataset)

    def plan(cameras, points):
        frames = [replace(dataset.train[0], camera=camera.resized(4000, 3000)) for camera in cameras]
        return plan_if_a_place(replace(dataset, train=frames, points=points), TrainOptions(masks="off"), on_cpu())

    chance = np.random.default_rng(0)
    field, ball = chance.random((3000, 3)) * (200, 200, 1), chance.normal(size=(3000, 3)) / 2
    drone = [camera_at((10 * x, 10 * y, 20), (10 * x, 10 * y + 5, 0)) for x, y in np.ndindex(20, 20)]
    assert len(plan(drone, field).layout.blocks) > 4
    assert plan(drone[::2], field) is None
    assert plan(ball_cameras(400, 64), ball) is None


def test_a_block_reads_only_views_that_show_it_and_the_place_is_whole_before_it_is_fine(street, tmp_path, monkeypatch):
    with contextlib.closing(start(street, tmp_path / "street.nerf", steps=SHORT)) as trainer:
        read, read_depth = [], images.read_depth
        monkeypatch.setattr(images, "read_depth", lambda frame: read.append(frame.camera) or read_depth(frame))
        while trainer.activity != "Training block 1 of 3":
            trainer.advance(1e-9)
        assert held_out_psnr(trainer, street) > 15
        read.clear()
        while trainer.blocks == (0, 3):
            trainer.advance(1e-9)
    assert len(read) > 3
    assert max(camera.position[0] for camera in read) < 3


@pytest.mark.parametrize("is_killed", [False, True])
def test_a_run_resumes_at_its_block_and_ends_with_the_same_bytes(street, short_model, tmp_path, is_killed):
    trainer = start(street, path := tmp_path / "street.nerf", steps=SHORT)
    trainer.save(path)
    while trainer.blocks < (2, 3) or trainer.progress.fraction < 0.85:
        trainer.advance(1e-9)
    if not is_killed:
        trainer.save(path)
        trainer.close()
        assert list(tmp_path.iterdir()) == [path]
    with contextlib.closing(start(street, path, resume=True)) as resumed:
        finished, total = resumed.blocks
        assert total - finished == 1
        finish(resumed).save(path)
    assert tensors_of(path) == tensors_of(short_model)
    assert list(tmp_path.iterdir()) == [path]


def test_workers_give_the_same_bytes_even_if_one_dies(street, short_model, tmp_path):
    path, before = tmp_path / "street.nerf", set(psutil.Process().children())
    with contextlib.closing(start(street, path, crew=Workers(["cpu", "cpu"], "auto", 2), steps=SHORT)) as trainer:
        trainer.advance(1e-9)
        first, _ = set(psutil.Process().children()) - before
        first.kill()
        finish(trainer).save(path)
    assert tensors_of(path) == tensors_of(short_model)
    assert set(psutil.Process().children()) <= before
    assert list(tmp_path.iterdir()) == [path]


def test_one_block_is_baked_again_after_an_edit_and_the_others_are_kept(street_model, tmp_path):
    edited = write_street(tmp_path / "edited", np.array([*BOXES, TOWER]))
    path = shutil.copy(street_model, tmp_path / "street.nerf")
    with pytest.raises(KilnError, match="have changed"):
        start(edited, path, resume=True, steps=SHORT)
    with pytest.raises(KilnError, match="no block 4"):
        start(edited, path, resume=True, rebake=[[4]])
    train(edited, path, resume=True, steps=SHORT, rebake=[TOWER.ravel().tolist()])
    was, now = blocks_of(street_model), blocks_of(path)
    assert [old.to_json() == new.to_json() for old, new in zip(was, now, strict=True)] == [True, True, False]
    at_its_top = np.array([[4.4, -4, 2.6]]), np.array([[0, 1.0, 0]])
    assert opened(street_model).render_rays(*at_its_top).surface == 0
    assert opened(path).render_rays(*at_its_top).surface == pytest.approx(2.8, abs=0.1)


def test_more_training_improves_every_block(street, short_model, tmp_path):
    path = shutil.copy(short_model, tmp_path / "street.nerf")
    with contextlib.closing(start(street, path, resume=True, steps=200)) as trainer:
        before = held_out_psnr(trainer, street)
        finish(trainer).save(path)
        assert held_out_psnr(trainer, street) > before + 1
    for old, new in zip(blocks_of(short_model), blocks_of(path), strict=True):
        assert (old.coarse == new.coarse, old.fine == new.fine) == (True, False)


def test_a_small_budget_more_spoils_nothing(street, street_model, tmp_path):
    path = shutil.copy(street_model, tmp_path / "street.nerf")
    with contextlib.closing(start(street, path, resume=True, steps=3)) as trainer:
        before = held_out_psnr(trainer, street)
        finish(trainer).save(path)
        assert held_out_psnr(trainer, street) > before - 0.1
    old, new = (opened(each).representation for each in (street_model, path))
    was, now = (place.parts[place.layout.blocks[0].fine].state().fields for place in (old, new))
    assert now["step"] <= was["step"]


def test_a_stop_keeps_the_part_in_training_and_resuming_goes_on_from_it(street, tmp_path, monkeypatch):
    ticks = itertools.count()
    for module in ("blocks.trainer", "blocks.parts", "loop"):  # a clock that runs alike on any machine
        monkeypatch.setattr(f"nerfkiln.training.{module}.time", SimpleNamespace(perf_counter=lambda: next(ticks) / 500))
    with contextlib.closing(start(street, path := tmp_path / "street.nerf", seconds=1, block_size=20.0)) as trainer:
        while trainer.progress.fraction < 0.7:
            trainer.advance(1e-9)
        shown = trainer.model.render(HELD_OUT[0]).rgba
        trainer.save(path)
    assert psnr(opened(path).render(HELD_OUT[0]).rgba, shown) > 35
    with contextlib.closing(start(street, path, resume=True)) as resumed:
        assert 0.15 < resumed.progress.seconds_left < 0.31
        while resumed.progress.steps < resumed.began.steps + 2:
            resumed.advance(1e-9)
        assert psnr(resumed.model.render(HELD_OUT[0]).rgba, shown) > 25
        finish(resumed).save(path)
    assert list(tmp_path.iterdir()) == [path]


def test_without_materials_the_fields_learn_the_colours(tmp_path):
    street = write_street(tmp_path / "street", materials=False)
    with contextlib.closing(start(street, tmp_path / "street.nerf", steps=300)) as trainer:
        assert held_out_psnr(finish(trainer), street) > 23


def test_blocks_from_photos_are_matched_to_the_guide(street, tmp_path):
    photos = tmp_path / "photos"
    shutil.copytree(street, photos)
    for path in photos.glob("transforms_*.json"):
        content = json.loads(path.read_text())
        frames = [{key: frame[key] for key in ("file_path", "transform_matrix")} for frame in content["frames"]]
        path.write_text(json.dumps({key: content[key] for key in content.keys() - {"nerfkiln"}} | {"frames": frames}))
    dataset = read_dataset(photos)
    views = [(frame.camera, passes(frame.camera)["depth_file_path"][..., 0]) for frame in dataset.train]
    dataset.points = np.concatenate(
        [view.unproject(view.pixel_centres(), depth)[depth > 0][::40] for view, depth in views]
    )
    options = TrainOptions(steps=900, block_size=6.0, masks="object")
    with contextlib.closing(start_training(dataset, options, on_cpu(), tmp_path / "photos.nerf")) as trainer:
        finish(trainer).save(tmp_path / "photos.nerf")
    model = opened(tmp_path / "photos.nerf")
    place, truth = model.representation, images.read_rgba(dataset.test[0].image)
    assert len(place.layout.blocks) == 2
    picture = model.render(HELD_OUT[0]).rgba
    assert psnr(picture, truth * truth[..., 3:]) > 18

    block = place.layout.blocks[0]
    part, draw = place.parts[block.fine], place.parts[block.fine].cast

    def tinted(rays, options):
        found = draw(rays, options)
        found.rgba[:, 0] *= 0.8
        return found

    part.cast = tinted
    cameras = [frame.camera for frame in dataset.train]
    assert block.gain == pytest.approx((1, 1, 1), abs=0.06)
    assert matched(block, place, cameras).gain == pytest.approx((1.25, 1, 1), abs=0.06)
