"""Import Splats, Export Splats, and splats as a stand-in and as what Bake makes."""

import bpy
import numpy as np
import pytest

from blender_addon.capture.scene.cameras import read_camera
from blender_addon.importers import splats
from blender_addon.preview import stand_ins
from blender_addon.scene import nerfs
from blender_addon.workflows import stand_ins as upkeep
from blender_addon.workflows.assets import meshes
from blender_addon.workflows.session import session
from nerfkiln.core.colour import linear_to_srgb
from nerfkiln.splats.files import read_splats, write_splats
from nerfkiln.splats.harmonics import CONSTANT
from nerfkiln.splats.transforms import transformed
from tests.baking import bake_by_steps
from tests.blender.splat_studio import cloud_in
from tests.blender.studio import FRONT, at, census, is_orange, on_a_farm, psnr, render, set_up
from tests.blocks import ORANGE, build_blocks
from tests.splats.clouds import assert_same, differences, random_cloud, ray_traced

CLOUD = random_cloud(100, size=0.1)


@pytest.fixture
def scan(scene, tmp_path):
    """Another trainer's file as a NeRF object, turned, mirrored and stretched, with all beyond x = 0.5 erased."""
    write_splats(tmp_path / "scan.ply", CLOUD)
    bpy.ops.nerfkiln.add_nerf(filepath=str(tmp_path / "scan.ply"))
    (obj,) = nerfs.in_scene(scene)
    region = nerfs.add_region(obj, "CUBE", "ERASE")
    region.location.x = 5.5 - obj.nerfkiln.centre[0]
    region.scale = (5, 5, 5)
    obj.rotation_euler = (0.3, 0, 1)
    obj.scale = (-1, 1.5, 1)
    bpy.context.view_layer.update()
    return obj


def what_is_left(scan, metres=1):
    return transformed(CLOUD[CLOUD.positions[:, 0] < 0.5], np.diag([metres] * 3 + [1]) @ nerfs.describe(scan).matrix)


def test_a_file_is_trimmed_and_placed_as_the_object_is_and_in_metres(scene, scan, tmp_path):
    scene.unit_settings.scale_length = 0.1
    bpy.ops.nerfkiln.export_splats(filepath=str(tmp_path / "a b.PLY"), up="z")
    assert_same(read_splats(tmp_path / "a b.PLY", "z"), what_is_left(scan, 0.1))
    bpy.ops.nerfkiln.export_splats(filepath=str(tmp_path / "R&D.html"))
    assert "<title>R&amp;D</title>" in (tmp_path / "R&D.html").read_text(encoding="utf-8")
    with pytest.raises(RuntimeError, match="Cannot tell a splat format"):
        bpy.ops.nerfkiln.export_splats(filepath=str(tmp_path / "a.obj"))
    scan.children[0].scale = (50, 50, 50)
    with pytest.raises(RuntimeError, match="No splat is left"):
        bpy.ops.nerfkiln.export_splats(filepath=str(tmp_path / "a b.PLY"))
    assert len(read_splats(tmp_path / "a b.PLY")) > 50


def test_imported_splats_lie_in_place_and_stand_in_on_a_farm(scene, scan, tmp_path):
    set_up(scene, tmp_path)
    bpy.ops.nerfkiln.import_splats()
    (obj,) = filter(splats.is_splats, scene.objects)
    assert differences(cloud_in(obj), what_is_left(scan))["position"] < 0.003
    assert scan.nerfkiln.stand_in == "SPLATS" and not upkeep.is_outdated(scan)
    scene.frame_end = 1
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "shot.blend"))
    (standing_in,) = on_a_farm(tmp_path / "shot.blend")
    obj.hide_render = False
    scan.hide_render = True
    assert standing_in[..., 3].mean() > 0.05 and psnr(standing_in, render(scene)) > 30

    scan.children[0].location.x -= 0.3
    bpy.ops.nerfkiln.update_stand_ins()
    assert 0 < splats.count_of(stand_ins.objects(scan)[0]) < splats.count_of(obj)
    scan.children[0].location.x -= 0.1
    once = census()
    bpy.ops.nerfkiln.update_stand_ins()
    assert list(map(len, census())) == list(map(len, once))
    scan.nerfkiln.stand_in = "MESH"
    assert upkeep.is_outdated(scan)


def test_a_file_of_splats_is_packed_and_rendered_like_any_nerf(scene, scan, tmp_path):
    set_up(scene, tmp_path)
    scan.nerfkiln.stand_in = "SPLATS"
    scene.frame_end = 1
    (tmp_path / "shot").mkdir()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "shot" / "shot.blend"))
    bpy.ops.nerfkiln.pack()
    (tmp_path / "scan.ply").unlink()
    alpha = render(scene, bpy.ops.nerfkiln.render)[..., 3]
    assert psnr(alpha, ray_traced(what_is_left(scan), read_camera(scene.camera, scene.render))[..., 3]) > 25


def test_a_nerf_is_distilled_to_light_for_blender_and_to_the_artists_colours_for_a_file(scene, nerf, tmp_path):
    set_up(scene, tmp_path)
    scene.nerfkiln.splat_count = 1500
    scene.nerfkiln.splat_seconds = 2
    nerf.hide_render = True
    bpy.ops.nerfkiln.import_splats()
    assert at(scene, render(scene), FRONT) == pytest.approx([*ORANGE[2], 1], abs=0.15)
    scene.view_settings.view_transform = "Standard"
    scene.view_settings.exposure = -2
    bpy.ops.nerfkiln.export_splats(filepath=str(tmp_path / "blocks.spz"))
    cloud = read_splats(tmp_path / "blocks.spz")
    face = cloud[(np.abs(cloud.positions - FRONT) < (0.3, 0.1, 0.3)).all(1)]
    shown = np.average(0.5 + CONSTANT * face.harmonics[:, 0], 0, face.opacities)
    assert len(cloud) <= 1500 and shown == pytest.approx(linear_to_srgb(np.array(ORANGE[2]) / 4), abs=0.08)


def test_bakes_splats_are_swapped_in_and_follow_a_rebake_until_they_are_edited(scene, tmp_path):
    build_blocks(scene, tmp_path / "kiln")
    scene.nerfkiln.bake_result = "SPLATS"
    scene.nerfkiln.splat_count = 1500
    scene.nerfkiln.splat_seconds = 2
    bake_by_steps(scene, session)
    (nerf,) = nerfs.in_scene(scene)
    baked = nerf.nerfkiln.mesh
    assert splats.is_splats(baked) and splats.is_splats(stand_ins.objects(nerf)[0])
    assert "gloss_normal" in baked.data.attributes
    assert scene.cycles.transparent_max_bounces == 8  # Blender's own, until the splats render
    first = baked.data.session_uid
    scene.nerfkiln.seconds = 3
    bpy.ops.nerfkiln.rebake()
    assert nerf.nerfkiln.mesh == baked and baked.data.session_uid != first and not upkeep.is_outdated(nerf)
    bpy.ops.nerfkiln.swap(to="MESH")
    assert (scene.cycles.transparent_max_bounces == 8) == splats.IS_NATIVE
    set_up(scene, tmp_path)
    assert is_orange(at(scene, render(scene), FRONT))
    assert not meshes.is_edited(baked)
    baked.data.attributes["scale"].data[0].vector *= 2
    assert meshes.is_edited(baked)
