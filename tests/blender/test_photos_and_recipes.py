import json
import tomllib

import bpy
import numpy as np
import pytest

from blender_addon.capture.options import CaptureOptions


def test_find_poses_brings_a_video_s_cameras_in_upright(scene, tmp_path):
    pytest.importorskip("imageio_ffmpeg")
    from nerfkiln.export.video import write_video
    from tests.poses.corner import photograph, walk

    true = walk(8)
    write_video(tmp_path / "walk.mp4", (photograph(camera) / 255 for camera in true), 8)
    assert bpy.ops.nerfkiln.find_poses(source=str(tmp_path / "walk.mp4")) == {"FINISHED"}
    assert (scene.nerfkiln.train_on, scene.nerfkiln.dataset) == ("DATASET", str(tmp_path / "kiln" / "photos"))
    assert len(json.loads((tmp_path / "kiln" / "photos" / "transforms.json").read_text())["frames"]) == 8
    bpy.context.view_layer.update()
    cameras = sorted((item for item in scene.objects if item.type == "CAMERA"), key=lambda item: item.name[-6:])
    heights_of_axes = [np.array(item.matrix_world)[2, :3] for item in cameras]
    np.testing.assert_allclose(heights_of_axes, [camera.pose[2, :3] for camera in true], atol=0.03)


def test_find_poses_names_a_folder_without_photos(scene, tmp_path):
    with pytest.raises(RuntimeError, match="0 usable images"):
        bpy.ops.nerfkiln.find_poses(source=str(tmp_path))
    assert not scene.objects


def test_save_recipe_writes_the_panel_s_settings(scene, tmp_path):
    scene.nerfkiln.views, scene.nerfkiln.rig, scene.nerfkiln.seconds = 17, "HEMISPHERE", 45
    bpy.ops.nerfkiln.save_recipe(filepath=str(tmp_path / "mine.toml"), train=True)
    recipe = tomllib.loads((tmp_path / "mine.toml").read_text())
    options = CaptureOptions.from_json(recipe["capture"])
    assert (options.views, options.rig.kind, recipe["train"]["seconds"]) == (17, "HEMISPHERE", 45)
