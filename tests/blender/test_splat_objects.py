"""Splats as Cycles and EEVEE render them, and our files as Blender's own importers read them."""

import subprocess
from dataclasses import replace

import bpy
import numpy as np
import pytest
from mathutils import Euler, Matrix

from blender_addon.importers import splats
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.colour import REC709, WorkingSpace, srgb_to_linear
from nerfkiln.splats.files import write_splats
from nerfkiln.splats.transforms import transformed
from tests.blender.splat_studio import cloud_in, read_with_blender, render
from tests.splats.clouds import assert_same, coplanar_sheet, psnr, random_cloud, ray_traced, with_random_gloss

CLOUD = random_cloud(80, size=0.1, blending="linear")
GLOSSY = with_random_gloss(CLOUD)


def camera_at(eye, target=(0.2, 0.2, 0.25)):
    return Camera(look_at(np.array(eye, float), np.array(target)), 32, 32, 56, 56, 16, 16)


def add(scene, cloud, gain=1.0):
    obj = splats.splat_object(cloud, "Splats", gain)
    scene.collection.objects.link(obj)
    splats.allow_in(scene)
    return obj


@pytest.mark.parametrize(("eye", "gain"), [((0.2, -2.5, 0.3), 1), ((2, 1.5, 1.8), 4)])
def test_cycles_shows_each_splat_where_it_is_densest_along_the_ray(scene, tmp_path, eye, gain):
    add(scene, CLOUD, gain)
    picture = render(scene, camera_at(eye), tmp_path, samples=128)
    assert psnr(picture / [gain, gain, gain, 1], ray_traced(CLOUD, camera_at(eye), srgb_to_linear)) > 35


def test_an_instance_may_be_turned_stretched_and_mirrored(scene, tmp_path):
    obj = add(scene, CLOUD)
    scene.collection.objects.unlink(obj)
    instance = bpy.data.objects.new("Instance", None)
    instance.instance_type = "COLLECTION"
    instance.instance_collection = bpy.data.collections.new("Group")
    instance.instance_collection.objects.link(obj)
    instance.matrix_world = matrix = Matrix.LocRotScale((0, 0.3, 0), Euler((0.5, 1, 2)), (-1, 1.2, 1.1))
    scene.collection.objects.link(instance)
    moved = transformed(CLOUD, np.array(matrix))
    camera = camera_at((0.2, -3, 0.3), moved.positions.mean(0))
    picture = render(scene, camera, tmp_path, samples=128)
    assert psnr(picture, ray_traced(moved, camera, srgb_to_linear)) > 35


def test_gloss_turns_with_the_object_and_is_saved_in_its_file(scene, tmp_path):
    obj, camera = add(scene, GLOSSY), camera_at((2, 1.5, 1.8))
    turn = Euler((0.5, 1, 2)).to_matrix().to_4x4()
    obj.matrix_world = turn @ Matrix.Translation(obj.location)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "glossy.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "glossy.blend"))
    picture = render(bpy.context.scene, replace(camera, pose=np.array(turn) @ camera.pose), tmp_path, samples=128)
    assert psnr(picture, ray_traced(GLOSSY, camera, srgb_to_linear)) > 35
    assert psnr(picture, ray_traced(CLOUD, camera, srgb_to_linear)) < 32


def test_gloss_is_applied_in_the_splats_own_primaries(scene, tmp_path):
    wide, camera = WorkingSpace.from_json("lin_ap1_scene"), camera_at((2, 1.5, 1.8))
    grey = replace(GLOSSY, harmonics=0 * GLOSSY.harmonics)
    scene.collection.objects.link(splats.splat_object(grey, "Splats", space=wide))
    splats.allow_in(scene)
    picture, own = render(scene, camera, tmp_path, samples=64), ray_traced(grey, camera, srgb_to_linear)
    converted = np.dstack([wide.convert(own[..., :3], REC709), own[..., 3]])
    assert psnr(picture, converted) > psnr(picture, own)


def test_eevee_shows_them_too(scene, tmp_path):
    add(scene, GLOSSY, gain=2)
    camera = camera_at((0.2, -2.5, 0.3))
    picture = render(scene, camera, tmp_path, samples=32, eevee=True)
    glossy, plain = (psnr(picture / [2, 2, 2, 1], ray_traced(each, camera, srgb_to_linear)) for each in (GLOSSY, CLOUD))
    assert glossy > max(26, plain + 1)


def test_a_sheet_of_splats_in_one_plane_is_solid(scene, tmp_path):
    add(scene, coplanar_sheet())
    assert render(scene, camera_at((0, -1, 2.5), (0, 0, 0)), tmp_path, samples=16)[12:20, 12:20].mean() > 0.98


@pytest.mark.skipif(splats.IS_NATIVE, reason="This Blender draws splats itself.")
def test_the_viewport_gets_one_square_a_splat_that_no_camera_changes(scene):
    obj = add(scene, CLOUD)
    assert len(obj.evaluated_get(bpy.context.evaluated_depsgraph_get()).data.polygons) == len(CLOUD)
    assert not any("Camera" in node.bl_idname for node in obj.modifiers[0].node_group.nodes)


@pytest.mark.skipif(not splats.IS_NATIVE, reason="Blender reads splats from 5.3.")
@pytest.mark.parametrize(("suffix", "up"), [(".ply", "z"), (".spz", "y"), (".glb", "-y"), (".usdz", "-y")])
def test_blender_reads_our_files_upright(scene, tmp_path, suffix, up):
    cloud = random_cloud()
    write_splats(tmp_path / "source.ply", cloud)
    path = tmp_path / f"splats{suffix}"
    subprocess.run(["nerfkiln", "splats", tmp_path / "source.ply", "-o", path, "--up", up], check=True)
    assert_same(cloud_in(read_with_blender(path)), cloud, suffix)
