"""What the posed triangles tell the shader, against closed forms and exact rays."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from nerfkiln.carrying.figure import Points
from nerfkiln.carrying.lamps import lamps_of
from nerfkiln.core.geometry import normalised
from nerfkiln.core.view import RayBatch, View
from nerfkiln.datasets.motion import Motion, Track, split_poses
from nerfkiln.shading.poses import Poses
from tests.carrying import rigs
from tests.carrying.rigs import ABOVE, ORIGIN, SKY_LIGHT, SUN, SUN_LIGHT


@pytest.fixture(scope="module")
def figure():
    return rigs.figure_of(rigs.motion())


def look(stance, rays):
    """The rays that hit, their points in the world and on the triangles, and their poses."""
    hits = stance.hits(rays)
    rays, hits = rays[hits.faces >= 0], hits.take(hits.faces >= 0)
    points = Points(hits.faces, hits.weights, rays.directions)
    return rays.points(hits.lengths), points, Poses.of(stance.poses(points))


def from_above(stance):
    return look(stance, View(ABOVE).rays(ABOVE.pixel_centres().reshape(-1, 2))[0])


def test_the_lamps_keep_the_light_and_a_sun_stays_one():
    lamps = rigs.lamps()
    sun = lamps[lamps[:, 3].argmax()]
    assert sun[:3] @ SUN > 0.9999 and sun[3] == pytest.approx(SUN_LIGHT, rel=0.03) and sun[7] < 0.06
    normals = normalised(np.random.default_rng(0).normal(size=(200, 3)))
    found = (normals @ lamps[:, :3].T).clip(0) @ lamps[:, 3]
    assert np.abs(found - SKY_LIGHT - SUN_LIGHT * (normals @ SUN).clip(0)).max() < 0.025
    assert np.isfinite(lamps_of(np.zeros((4, 2, 3)))).all()


@pytest.mark.parametrize("time", [0.0, 0.37, 0.81])
def test_a_point_finds_its_place_at_rest_and_its_turn(figure, time):
    stance, (turn, centre) = figure.at(time), np.split(rigs.cube_at(time), [3], 1)
    world, points, poses = from_above(stance)
    on_cube = points.faces < 12
    normals = rigs.meet(ABOVE.position[None] - ORIGIN, points.directions, time)[1][on_cube]
    assert on_cube.sum() > 100 and poses.normals[on_cube].numpy() == pytest.approx(normals, abs=2e-3)
    at_rest = (stance.places(points) - 0.5) * figure.rest_side + figure.motion.rest_box.mean(0)
    lifted = world[on_cube] - ORIGIN + figure.rest.lift * figure.rest_side * normals
    assert at_rest[on_cube] == pytest.approx((lifted - centre.T) @ turn + 1, abs=1e-3)
    turned = poses.turned(torch.tensor([[0.3, -0.5, 0.8]]).expand(len(world), 3))[on_cube]
    assert np.abs(turned.numpy() - turn @ [0.3, -0.5, 0.8]).max() < 3e-3


def test_the_shadow_falls_where_exact_rays_put_it(figure):
    world, points, poses = from_above(figure.at(0.6))
    normals = poses.normals.numpy()
    towards = RayBatch.of(world + 1e-3 * normals, np.broadcast_to(SUN, world.shape))
    is_sunlit = figure.at(0.6).hits(towards).faces < 0
    errors = poses.matte_light[:, 0].numpy() - SUN_LIGHT * is_sunlit * (normals @ SUN).clip(0)
    assert (~is_sunlit & (points.faces >= 12)).sum() > 40
    assert ((errors > -0.03) & (errors < SKY_LIGHT + 0.03)).mean() > 0.985  # the rest lie on the shadow's edge


def test_a_point_knows_whether_it_mirrors_the_subject(figure):
    world, points, poses = from_above(figure.at(0.6))
    on_plate = points.faces >= 12
    reflected = points.directions[on_plate] * [1, 1, -1]
    meets_cube = np.isfinite(rigs.meet(world[on_plate] - ORIGIN + [0, 0, 1e-3], reflected, 0.6)[0])
    assert meets_cube.sum() > 40 and ((poses.cues[on_plate, 10].numpy() > 0) == meets_cube).mean() > 0.995


def test_a_triangle_with_holes_lets_its_share_of_light_through():
    figure = rigs.figure_of(rigs.motion())
    figure.solidity[:12] = 128
    world, points, poses = from_above(figure.at(0.6))
    in_shadow = (points.faces >= 12) & np.isfinite(rigs.meet(world - ORIGIN + [0, 0, 1e-3], SUN[None], 0.6)[0])
    through_two = SUN_LIGHT * SUN[2] / 4 + 0.8 * SKY_LIGHT
    assert float(poses.matte_light[in_shadow].mean()) == pytest.approx(through_two, abs=0.08)


def bending_strip():
    """It lies flat at rest, and at time 1 is rolled round the Y axis with a radius of 1."""
    along = np.linspace(-1.5, 1.5, 13).repeat(2)
    flat = np.float32(np.stack([along, np.tile([0, 1], 13), np.ones(26)], 1))
    rolled = np.float32(np.stack([np.sin(along), flat[:, 1], np.cos(along)], 1))
    triangles = np.int32(2 * np.arange(12)[:, None, None] + [[0, 2, 3], [0, 3, 1]]).reshape(-1, 3)
    normals, still = np.tile(np.float16([0, 0, 1]), (24, 3, 1)), np.tile(np.eye(4)[:3], (2, 1, 1, 1))
    shape = flat, flat, (rolled - flat)[None], np.float32([[0], [1]])
    places = split_poses(still), np.ones((2, 1), bool), np.float32(still[0])
    return Motion(
        np.zeros(3), 0.01, np.array([0, 1.0]), (Track(triangles, normals, *shape, *places, np.zeros(24, bool)),)
    )


def test_normals_stay_smooth_as_a_surface_bends_and_its_two_sides_lie_apart():
    figure, angles = rigs.figure_of(bending_strip()), np.linspace(-1.2, 1.2, 99)
    outward, axis = np.stack([np.sin(angles), 0 * angles, np.cos(angles)], 1), np.array([0, 0.4, 0])
    stance = figure.at(1.0)
    (_, outer, poses), (_, inner, from_within) = (
        look(stance, rays) for rays in (RayBatch.of(axis + 3 * outward, -outward), RayBatch.of(axis, outward))
    )
    assert poses.normals.numpy() == pytest.approx(outward, abs=0.005)  # its facets are off by up to 0.12
    assert from_within.normals.numpy() == pytest.approx(-outward, abs=0.005)
    gaps = (stance.places(outer) - stance.places(inner)) * figure.rest_side / figure.motion.pixel
    assert gaps == pytest.approx(np.tile([0, 0, 3], (99, 1)), abs=0.01)
    assert stance.corner_normals()[12, 0] == pytest.approx([0, 0, 1], abs=1e-5)


def test_what_is_hidden_is_not_met_and_casts_no_shadow():
    cube, plate = rigs.motion().tracks
    figure = rigs.figure_of(replace(rigs.motion(), tracks=(replace(cube, shown=rigs.KEYS[:, None] < 0.5), plate)))
    _, points, poses = from_above(figure.at(0.6))
    assert (points.faces >= 12).all() and poses.matte_light.min() > 0.95 * (SKY_LIGHT + SUN_LIGHT * SUN[2])
    assert (from_above(figure.at(0.4))[1].faces < 12).any()
