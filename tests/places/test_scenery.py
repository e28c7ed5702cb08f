"""Blocks that keep a place's true triangles."""

import contextlib
import hashlib
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import safetensors
import safetensors.numpy
import torch

from nerfkiln import KilnError, read_dataset
from nerfkiln.blocks.layout import grown
from nerfkiln.carrying.figure import Points
from nerfkiln.carrying.kernels import SOLID
from nerfkiln.carrying.lamps import LAMPS
from nerfkiln.core.geometry import Region, normalised
from nerfkiln.core.view import RayBatch
from nerfkiln.datasets.identity import identity_of
from nerfkiln.datasets.scenery import POLISHED
from nerfkiln.meshing.mesh import MeshOptions, make_mesh
from nerfkiln.model.parts import part_bytes, part_state
from nerfkiln.scene.space import Space
from nerfkiln.scenery import Surfaces
from nerfkiln.scenery.shadows import casters_box, drawn_map
from nerfkiln.scenery.surfaces import HOLED
from nerfkiln.shading.points import Passes, SurfacePoints, pack_points
from nerfkiln.shading.poses import Poses
from nerfkiln.training.blocks.calming import pool_light
from nerfkiln.training.blocks.scenery.sheen import remove_sheen
from nerfkiln.training.blocks.windows import Pile
from nerfkiln.training.blocks.workers import Workers
from tests.places.runs import SHORT, blocks_of, opened, psnr, start, tensors_of, train
from tests.places.street import BOXES, HELD_OUT, TOWER, passes, scenery_of, write_street
from tests.runs import finish, held_out_psnr

EVERYWHERE = np.array([[-20.0] * 3, [20.0] * 3])
POLE, AT_THE_POLE = 4, (np.array([[0.5, -3, 1.0]]), np.array([[0, 1.0, 0]]))
SUN = normalised(np.array([-1.0, 0, 1]))


@pytest.fixture(scope="module")
def true_street(tmp_path_factory):
    return write_street(tmp_path_factory.mktemp("scenery") / "dataset", scenery=scenery_of())


@pytest.fixture(scope="module")
def true_model(true_street):
    return train(true_street, true_street.parent / "street.nerf", steps=SHORT)


def fine_parts(path):
    place = opened(path).representation
    return [place.parts[block.fine] for block in place.layout.blocks]


def test_an_excerpt_has_what_reaches_into_its_box_facing_outwards_even_if_mirrored_or_flat():
    flat = np.array([[7, 0, 1], [8, 1, 1]])
    scenery = scenery_of(np.array([*BOXES, flat]))
    whole, is_whole = scenery.within(EVERYWHERE, 1000)
    corners = whole.points[whole.triangles]
    fronts = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    has_area = fronts.any(1)
    assert is_whole and has_area.sum() == 12 * len(BOXES) + 4
    assert whole.normals[has_area, 0] == pytest.approx(normalised(fronts[has_area]))
    outwards = corners.mean(1) - scenery.boxes[whole.looks[:, 3]].mean(1)
    assert ((outwards * fronts).sum(1)[whole.looks[:, 3] < len(BOXES)] > 0).all()

    corner, is_whole = scenery.within(np.array([[5, 0, 1.5], [6, 1, 2]]), 1000)
    assert is_whole and len(corner.triangles) == 6 and set(corner.looks[:, 3]) == {3}
    assert scenery.within(EVERYWHERE + 100, 1000) == (None, True)


def test_too_many_triangles_leave_the_finest_meshes_out():
    some, is_whole = scenery_of().within(EVERYWHERE, 12 * len(BOXES) - 1)
    assert not is_whole and set(some.looks[:, 2]) == set(range(len(BOXES))) - {POLE}
    assert not scenery_of(left_out=[POLE]).within(EVERYWHERE, 1000)[1]


@pytest.mark.parametrize("camera", HELD_OUT)
def test_outlines_and_depth_are_exact_and_there_is_no_field(true_model, camera):
    camera = camera.resized(192, 144)
    truth, picture = passes(camera), opened(true_model).render(camera, antialias=False)
    assert np.mean(np.abs(picture.rgba - truth["linear_path"])[..., 3] > 1e-5) < 2e-4
    assert np.mean(np.abs(picture.surface - truth["depth_file_path"][..., 0]) > 1e-3) < 2e-4
    assert psnr(picture.rgba, truth["linear_path"]) > 27
    assert all(part.inner is None for part in fine_parts(true_model))


def test_regions_volumes_and_meshes_take_the_triangles(true_model):
    model = opened(true_model)
    round_the_pole = np.diag([0.5, 0.5, 2, 1])
    round_the_pole[:3, 3] = 0.5, -0.4, 1
    assert model.render_rays(*AT_THE_POLE).surface == pytest.approx(2.5, abs=1e-3)
    erased = model.edited([Region("box", False, round_the_pole)])
    assert erased.render_rays(*AT_THE_POLE).surface == pytest.approx(4, abs=1e-3)
    assert model.trace(*(each[0] for each in AT_THE_POLE)).distances == pytest.approx([2.5], abs=1e-3)
    before_a_wall = np.array([[4, 0.6 - gap, 1] for gap in (0.004, 0.14, 0.2)])
    assert (model.in_voxels(0.01).density(before_a_wall) > 0).tolist() == [True, False, False]
    assert (model.in_voxels(0.3).density(before_a_wall) > 0).tolist() == [True, True, False]
    vertices = make_mesh(model, MeshOptions(resolution=48)).vertices
    on_the_road = vertices[(np.abs(vertices[:, :2] - (-3, -1)) < 0.6).all(1), 2]
    assert on_the_road.max() == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("is_marked", [True, False])
def test_a_field_learns_what_is_left_out_or_is_not_where_the_dataset_says(tmp_path, is_marked):
    misplaced = BOXES.copy()
    misplaced[POLE, :, :2] -= (0.4, 0.5)
    scenery = scenery_of(left_out=[POLE]) if is_marked else scenery_of(misplaced)
    street = write_street(tmp_path / "street", scenery=scenery)
    path = train(street, tmp_path / "street.nerf", steps=300)
    assert [part.inner is not None for part in fine_parts(path)] == [False, True, False]
    for _ in range(1 + is_marked):
        found = opened(path).render_rays(np.array([[0.5, -3, 1], [0.1, -3, 1]]), np.array([[0, 1.0, 0]] * 2))
        assert found.surface == pytest.approx([2.5, 4], abs=0.05)
        assert found.rgba[0, :3] == pytest.approx(0.28 + 0.21 * np.sin([1, 0.5, 3.5]), abs=0.1)
        train(street, path, resume=True, steps=30)


def test_workers_give_the_same_bytes(true_street, true_model, tmp_path):
    path = train(true_street, tmp_path / "street.nerf", crew=Workers(["cpu", "cpu"], "auto", 2), steps=SHORT)
    assert tensors_of(path) == tensors_of(true_model)


def test_a_block_is_baked_again_even_without_triangles_and_more_training_then_improves_them_all(true_model, tmp_path):
    edited = write_street(tmp_path / "edited", np.array([*BOXES, TOWER]))
    path = shutil.copy(true_model, tmp_path / "street.nerf")
    train(edited, path, resume=True, steps=SHORT, rebake=[TOWER.ravel().tolist()])
    assert [old.fine == new.fine for old, new in zip(*map(blocks_of, (true_model, path)), strict=True)] == [1, 1, 0]
    with contextlib.closing(start(edited, path, resume=True, steps=200)) as trainer:
        before = held_out_psnr(trainer, edited)
        assert held_out_psnr(finish(trainer), edited) > before + 0.2


def sunlit(traits=0):
    """The street's middle, under a sun of 1 from -x at 45 degrees, and no sky."""
    scenery, reach = replace(scenery_of(), traits=np.array([traits], np.uint8)), np.array([[-2.8, -2, -1], [2, 2, 3]])
    lamps = np.zeros((LAMPS, 8), np.float32)
    lamps[:, 2], lamps[0] = 1, (*SUN, 1, 1, 1, 0, 0.01)
    space = Space(reach.mean(0), 4.8, False)
    surfaces = Surfaces.of(
        scenery.within(reach, 1000)[0], scenery.traits, lamps, grown(reach, -0.3), reach, space, 0.01, 1
    )
    casters, _ = scenery.within(casters_box(reach, SUN, 2.0), 1000)
    corners, solidity = space.to_model(casters.points[casters.triangles]), np.full(len(casters.looks), SOLID, np.uint8)
    surfaces.cast_shadows(drawn_map(corners, solidity, SUN, surfaces.arrays["reach"], 512))
    return surfaces


def seen(surfaces, origins, direction):
    rays = RayBatch.of(origins, np.tile(normalised(np.array(direction, float)), (len(origins), 1)))
    hits = surfaces.hits(rays)
    points = Points(hits.faces, hits.weights, rays.directions)
    return points, surfaces.poses(points)


def along_x(xs, y, z):
    return np.column_stack([xs, np.full(len(xs), y), np.full(len(xs), z)])


def test_the_sun_casts_shadows_from_near_and_far_and_from_beyond_the_block():
    surfaces, xs = sunlit(), np.linspace(-2.7, 1.95, 932)

    def lit(y):
        return Poses.of(seen(surfaces, along_x(xs, y, 2.5), (0, 0, -1))[1]).matte_light[:, 0].numpy() / SUN[2]

    behind_the_pole, behind_a_house, in_the_open = lit(-0.4), lit(0.9), lit(-1.5)
    assert in_the_open == pytest.approx(1, abs=2e-3)
    assert behind_the_pole[xs < 0.595] == pytest.approx(1, abs=2e-3) and not behind_the_pole[xs > 0.605].any()
    assert not behind_a_house[xs < -1.1].any() and behind_a_house[xs > -0.9] == pytest.approx(1, abs=2e-3)
    assert ((behind_a_house > 0.1) & (behind_a_house < 0.9)).sum() >= 4


def test_only_a_polished_surface_is_told_what_it_reflects():
    towards_the_wall = along_x([0.5, -1], 0, 1), (0, 1, 0)
    plain, polished = (Poses.of(seen(sunlit(each), *towards_the_wall)[1]).cues[:, -1] for each in (0, POLISHED))
    assert (plain.tolist(), polished.tolist()) == ([0, 0], [1, 0])


def test_leaves_in_an_overlap_are_left_to_the_block_that_owns_them():
    rays = RayBatch.of(along_x([1.5, 1.9, 2.1], -1, 2), np.tile([0, 0, -1.0], (3, 1)))
    solid, holed = (sunlit(each).hits(rays, lambda rows, hits: rows < 0).faces >= 0 for each in (0, HOLED))
    assert (solid.tolist(), holed.tolist()) == ([True, True, False], [True, False, False])


def packed(places, directions, albedo, light):
    points, up = torch.empty(len(places), 5, 4, dtype=torch.float16), np.tile([0, 0, 1.0, 0], (len(places), 1))
    passes = Passes(*(np.float32(each) for each in (up, up, np.repeat(albedo[:, None], 4, 1), 0 * up)))
    pack_points(points, places, directions, torch.from_numpy(np.repeat(light[:, None], 4, 1)), passes, 0)
    return points


def test_pooled_light_loses_its_noise_and_keeps_its_mean_its_texture_and_its_shadows():
    surfaces, chance, xs = sunlit(), np.random.default_rng(0), np.linspace(-2.7, 1.95, 20_000)
    points, poses = seen(surfaces, along_x(xs, 0.9, 2.5), (0, 0, -1))
    albedo = chance.uniform(0.3, 0.9, len(xs))
    clean = albedo * (poses[:, 1, 0].float().numpy() + 0.2)
    rows = packed(surfaces.places(points), points.directions, albedo, clean * chance.exponential(size=len(xs)))
    pool_light(rows, poses, np.zeros(len(xs), int), surfaces.arrays["lamps"][0], 0.03, 0.3)
    ratios = SurfacePoints.of(rows).light[:, 0].numpy() / clean
    assert ratios.mean() == pytest.approx(1, abs=0.02) and ratios.std() < 0.1


def test_light_is_never_pooled_between_paints():
    surfaces, xs = sunlit(), np.linspace(-2.7, 1.95, 30_000)
    points, poses = seen(surfaces, along_x(xs, -1.5, 2.5), (0, 0, -1))
    light = np.random.default_rng(0).uniform(0.1, 2, len(xs))
    rows = packed(surfaces.places(points), points.directions, 0 * xs + 0.5, light)
    pool_light(rows, poses, np.arange(len(xs)), surfaces.arrays["lamps"][0], 0.03, 0.3)
    assert SurfacePoints.of(rows).light[:, 0].numpy() == pytest.approx(light, rel=2e-3)


def test_sheen_is_taken_out_of_a_sign_and_nothing_out_of_a_matte_wall():
    chance = np.random.default_rng(0)
    cosines, paints = chance.uniform(0.1, 1, 8000), np.arange(8000) % 2
    true = np.where(chance.random(8000) < 0.25, 0.8, 0.05)
    sheen = 0.7 * (1 - cosines) ** 5 * paints
    directions = np.column_stack([np.sqrt(1 - cosines**2), 0 * cosines, -cosines])
    rows = packed(np.zeros((8000, 3)), directions, true + (1 - true) * sheen, true)
    remove_sheen(rows, paints, np.arange(2))
    assert np.abs(SurfacePoints.of(rows).root_albedo[:, 0].numpy() ** 2 - true).max() < 0.02


def test_a_pile_that_overflows_keeps_as_much_of_the_last_view_as_of_the_first():
    pile = Pile(8000)
    for view in range(10):
        pile.add(torch.full((4000,), view), torch.full((4000, 2), -view))
    views, others = pile.arrays
    counts = torch.bincount(views)
    assert 7000 < len(views) <= 10_000 and counts.min() > 0.6 * counts.max() and (others[:, 1] == -views).all()


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("sizes", lambda sizes: sizes + 1),
        ("triangles", lambda triangles: triangles + 1),
        ("triangles", lambda triangles: triangles / 2),
        ("points", lambda points: points * np.where(points, 1, np.nan)),
        ("materials", lambda materials: materials + 1),
        ("meshes", lambda meshes: meshes + 1),
        ("matrices", lambda matrices: matrices[:, :2]),
    ],
)
def test_damaged_scenery_is_refused(true_street, tmp_path, name, spoil):
    street = shutil.copytree(true_street, tmp_path / "street")
    np.save(street / f"{name}.npy", spoil(np.load(street / f"{name}.npy")))
    with pytest.raises(KilnError, match=r"scenery.*Capture the dataset again"):
        train(street, tmp_path / "street.nerf", steps=SHORT)


def test_the_scenery_is_part_of_the_dataset(true_street, tmp_path):
    street = shutil.copytree(true_street, tmp_path / "street")
    assert street / "points.npy" in read_dataset(street).files
    np.save(street / "points.npy", np.load(street / "points.npy") * 2)
    assert identity_of(read_dataset(street)) != identity_of(read_dataset(true_street))


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("triangles", lambda triangles: triangles + 100),
        ("paints", lambda paints: paints - 1),
        ("normals", lambda normals: normals[1:]),
        ("shadows", lambda shadows: shadows[:0]),
        ("lamps", lambda lamps: lamps[:1]),
    ],
)
def test_a_part_with_damaged_triangles_is_refused(true_model, tmp_path, name, spoil):
    with safetensors.safe_open(true_model, "numpy") as file:
        fields = json.loads(file.metadata()["nerfkiln"])
    tensors, block = safetensors.numpy.load_file(true_model), fields["blocks"]["list"][1]
    space, state = part_state(tensors["part." + block["fine"]].tobytes(), False)
    state.tensors[f"scenery.{name}"] = spoil(state.tensors[f"scenery.{name}"])
    content = part_bytes(space, state)
    block["fine"] = hashlib.sha256(content).hexdigest()
    tensors["part." + block["fine"]] = np.frombuffer(content, np.uint8)
    safetensors.numpy.save_file(tensors, tmp_path / "bad.nerf", {"nerfkiln": json.dumps(fields)})
    with pytest.raises(KilnError, match="damaged"):
        opened(tmp_path / "bad.nerf").render_rays(*AT_THE_POLE)
