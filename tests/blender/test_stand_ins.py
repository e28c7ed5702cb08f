"""What renders in a NeRF's place where the add-on is absent."""

import bpy
import pytest

from blender_addon.preview import stand_ins
from blender_addon.workflows.stand_ins import is_outdated
from tests.blender.studio import (
    FRONT,
    GREEN,
    LEFT,
    RIGHT,
    at,
    census,
    covered,
    instancer,
    is_orange,
    on_a_farm,
    render,
    set_up,
    stand_in,
)
from tests.blocks import BLUE


@pytest.fixture
def studio(scene, nerf, tmp_path):
    nerf.location = nerf.nerfkiln.centre
    scene.frame_end = 1
    return set_up(scene, tmp_path)


def test_a_save_brings_the_stand_in_up_to_date_and_it_follows_the_render_toggle(studio, nerf, tmp_path):
    bpy.ops.nerfkiln.update_stand_ins()
    before = [len(names) for names in census()[:-1]]
    bpy.ops.nerfkiln.add_region(role="ERASE")
    bpy.context.object.location = BLUE[0] - nerf.nerfkiln.centre
    bpy.context.object.scale = (0.4, 0.4, 0.3)
    assert is_outdated(nerf)
    studio.frame_end = 2
    for frame in (1, 2):
        nerf.hide_render = frame == 2
        nerf.keyframe_insert("hide_render", frame=frame)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "shot.blend"))
    assert not is_outdated(nerf)
    *others, images = census()
    assert [len(names) for names in others] == [before[0] + 1, *before[1:]], "The old stand-in was left behind."
    # How many it has depends on whether any light is brighter than white, which takes a second texture.
    assert images == sorted({image.name for image in stand_ins.images_of(nerf.instance_collection)})
    shown, hidden = on_a_farm(tmp_path / "shot.blend")
    assert is_orange(at(studio, shown, FRONT))
    assert at(studio, shown, BLUE[0])[3] < 0.02
    assert not hidden.any()


def test_it_is_instanced_with_its_nerf_even_in_a_file_saved_during_a_render(studio, nerf, tmp_path):
    def save(*_):
        bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "shot.blend"), copy=True)

    stand_in(studio, nerf, GREEN)
    instancer(studio, nerf, "nodes", [LEFT, RIGHT])
    bpy.app.handlers.render_post.append(save)
    render(studio)
    bpy.app.handlers.render_post.remove(save)
    [picture] = on_a_farm(tmp_path / "shot.blend")
    assert covered(studio, picture, LEFT, (0, 0, 0), RIGHT) == [1, 0, 1]
    assert at(studio, picture, FRONT + LEFT)[:3] == pytest.approx(GREEN, abs=0.02)
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "shot.blend"))
    assert sorted(bpy.data.objects.keys()) == ["Block", "Camera", "NeRF", "NeRF Origin", "Points"]


def test_it_comes_along_with_an_appended_nerf_and_shows_nowhere_else(studio, nerf, tmp_path):
    stand_in(studio, nerf, GREEN)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "library.blend"))
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.ops.wm.append(directory=str(tmp_path / "library.blend" / "Object"), filename="NeRF")
    [appended] = bpy.context.scene.objects
    assert stand_ins.objects(appended)
    assert not is_outdated(appended)


def test_a_save_tells_what_a_farm_would_lack(studio, nerf, tmp_path, caplog):
    stand_ins.attach(nerf, [], "")
    instancer(studio, nerf, "particles", [LEFT])
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "shot.blend"))
    assert "particles will not show NeRF" in caplog.text
    assert "NeRF has no surface" in caplog.text


def test_a_copy_shares_the_stand_in_until_it_is_cut_otherwise(studio, nerf):
    bpy.ops.nerfkiln.update_stand_ins()
    copy = nerf.copy()
    studio.collection.objects.link(copy)
    assert not is_outdated(copy)
    bpy.ops.nerfkiln.add_region(role="ERASE")
    bpy.context.object.scale = (9, 9, 9)
    bpy.ops.nerfkiln.update_stand_ins()
    assert [len(stand_ins.objects(each)) for each in (nerf, copy)] == [1, 0]
