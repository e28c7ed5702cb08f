"""The result buttons, on a trained unit ball whose colour is 0.5 + 0.45 * normal."""

import json
import time
from pathlib import Path

import bpy
import numpy as np
import pytest

from blender_addon.scene import nerfs, sources
from blender_addon.workflows import views, workspace
from blender_addon.workflows.session import SceneRef, session
from nerfkiln.core.colour import srgb_to_linear
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.images import read_linear

BOUNDS = np.array([[-1.0] * 3, [1.0] * 3])


@pytest.fixture
def settings(scene, ball_model, ball_dataset):
    nerfs.add(scene, ball_model, ball_dataset, BOUNDS)
    scene.render.resolution_x, scene.render.resolution_y = 48, 32
    scene.nerfkiln.mesh_resolution = scene.nerfkiln.volume_resolution = 48
    return scene.nerfkiln


@pytest.fixture
def camera(scene):
    bpy.ops.object.camera_add(location=(0, -5, 0), rotation=(np.pi / 2, 0, 0))
    scene.camera = bpy.context.object
    return scene.camera


def world_points(obj):
    return np.array([obj.matrix_world @ vertex.co for vertex in obj.data.vertices])


def pixels(image):
    return np.array(image.pixels).reshape(image.size[1], image.size[0], 4)[::-1]


def test_the_mesh_comes_in_place_and_is_measured_against_the_source(scene, settings):
    bpy.ops.mesh.primitive_ico_sphere_add(subdivisions=5, radius=1.2)
    source = sources.Source((sources.SourceObject.of(bpy.context.object),))
    sources.write(scene.objects["NeRF"].nerfkiln.source, source)
    scene.objects["NeRF"].location.y = 7
    settings.mesh_placement = "IN_PLACE"
    bpy.ops.nerfkiln.import_mesh()
    mesh = scene.objects["NeRF Mesh"]
    points = world_points(mesh)
    radius = np.linalg.norm(points, axis=1).mean()
    assert radius == pytest.approx(1, abs=0.04)
    assert mesh["nerfkiln_distance"][0] == pytest.approx(1.2 - radius, abs=0.005)
    assert "from the source" in session.outcome
    colours = np.array([entry.color[:3] for entry in mesh.data.color_attributes.active_color.data])
    assert np.abs(colours - srgb_to_linear(0.5 + 0.45 * points)).mean() < 0.03


def test_a_textured_mesh_stands_beside_the_source_cropped_and_edited(scene, settings):
    settings.mesh_placement, settings.mesh_colour, settings.texture_size, settings.mesh_faces = (
        "BESIDE",
        "TEXTURE",
        64,
        500,
    )
    bpy.ops.nerfkiln.add_crop()
    settings.crop.location.z = 1
    erased = nerfs.add_region(scene.objects["NeRF"], "CUBE", "ERASE")
    erased.location.y, erased.scale = 2.5, (2, 2, 2)
    bpy.ops.nerfkiln.import_mesh()
    mesh = scene.objects["NeRF Mesh"]
    assert len(mesh.data.polygons) == 500
    assert mesh.data.uv_layers
    points = world_points(mesh)
    np.testing.assert_allclose([points.min(0), points.max(0)], [[-3.3, -1, 0], [-1.3, 0.5, 1]], atol=0.1)


def test_volume_and_points_go_where_the_nerf_is_and_never_share_a_render_with_it(scene, settings):
    nerf = scene.objects["NeRF"]
    nerf.location, nerf.scale = (3, 0, 1), (2, 2, 2)
    settings.point_count = 300
    bpy.ops.nerfkiln.import_volume()
    nerf.hide_render = True
    bpy.ops.nerfkiln.import_points()
    volume, points = scene.objects["NeRF Volume"], scene.objects["NeRF Points"]
    assert (volume.hide_render, points.hide_render) == (True, False)
    assert volume.data.grids.load()
    assert {grid.name for grid in volume.data.grids} == {"density", "color", "surface_normal", "sheen"}
    np.testing.assert_allclose([volume.location, volume.scale], [nerf.location, nerf.scale], atol=0.3)
    np.testing.assert_allclose(np.linalg.norm(world_points(points) - nerf.location, axis=1), np.full(300, 2), atol=0.3)


def test_held_out_views_land_on_the_datasets_cameras(scene, settings, ball_dataset):
    settings.train_on, settings.dataset = "DATASET", str(ball_dataset)
    bpy.ops.nerfkiln.import_cameras()
    count = len(scene.objects)
    bpy.ops.nerfkiln.import_views()
    assert len(scene.objects) == count == 25
    for frame in read_dataset(ball_dataset).test:
        shown = scene.objects[f"Test {frame.image.stem}"].data.background_images
        (view,) = (entry.image for entry in shown if entry.show_background_image)
        assert view.filepath.endswith(".exr")
        assert np.abs(pixels(view) - read_linear(frame.image)).mean() < 0.02


def test_an_animated_camera_gets_a_sequence_with_passes(scene, settings, camera):
    scene.frame_start, scene.frame_end, scene.frame_current = 3, 5, 40
    for frame, y in ((3, -5), (5, -7)):
        camera.location.y = y
        camera.keyframe_insert("location", frame=frame)
    settings.view_source, settings.view_passes = "ANIMATION", {"DEPTH"}
    bpy.ops.nerfkiln.import_views()
    assert scene.frame_current == 40
    _, depth = camera.data.background_images
    for frame, distance in ((3, 4), (5, 6)):
        depth.image_user.frame_current = frame - depth.image_user.frame_start + 1 + depth.image_user.frame_offset
        shown = read_linear(depth.image.filepath_from_user(image_user=depth.image_user))
        assert shown[16, 24, 0] == pytest.approx(distance, abs=0.1)


def test_views_follow_an_animated_nerf(scene, settings, camera):
    nerf = scene.objects["NeRF"]
    scene.frame_end = 3
    for frame, size in enumerate((0, 1, 2), 1):
        nerf.scale = (size,) * 3
        nerf.keyframe_insert("scale", frame=frame)
    scene.frame_set(2)
    settings.view_source, settings.view_passes = "ANIMATION", {"DEPTH"}
    bpy.ops.nerfkiln.import_views()
    files = sorted(Path(camera.data.background_images[1].image.filepath).parent.iterdir())
    assert [read_linear(file)[16, 24, 0] for file in files] == pytest.approx([0, 4, 3], abs=0.2)


def test_a_turntable_video_gets_a_moving_camera(scene, settings):
    scene.frame_end, settings.view_source, settings.view_format = 4, "TURNTABLE", "MP4"
    bpy.ops.nerfkiln.import_views()
    path = scene.objects["NeRF Path"]
    movie = path.data.background_images[0].image
    assert (movie.source, tuple(movie.size), movie.frame_duration) == ("MOVIE", (48, 32), 4)
    assert path.animation_data.action.frame_range[:] == (1, 4)


def test_a_camera_path_file_gets_a_moving_camera(scene, settings, tmp_path):
    poses = [[1, 0, 0, 0, 0, 0, -1, -distance, 0, 1, 0, 0, 0, 0, 0, 1] for distance in (4, 6)]
    path = {
        "render_width": 40,
        "render_height": 30,
        "camera_path": [{"camera_to_world": pose, "fov": 40} for pose in poses],
    }
    (tmp_path / "path.json").write_text(json.dumps(path))
    settings.view_source, settings.view_path, settings.view_stereo = "FILE", str(tmp_path / "path.json"), True
    bpy.ops.nerfkiln.import_views()
    scene.frame_set(2)
    np.testing.assert_allclose(scene.objects["NeRF Path"].location, (0, -6, 0), atol=1e-5)
    written = sorted(file.name for file in (tmp_path / "kiln/results/views").iterdir())
    assert written == ["0000_L.exr", "0000_R.exr", "0001_L.exr", "0001_R.exr"]


def test_cards_stand_between_the_near_side_and_the_rim(scene, settings, camera):
    settings.card_count = 12
    scene.objects["NeRF"].location.y = 2
    bpy.ops.nerfkiln.import_cards()
    depths = [world_points(card)[0, 1] - 2 for card in scene.objects["NeRF Cards"].children]
    assert len(depths) == 12 < scene.cycles.transparent_max_bounces
    assert -1.1 < min(depths) < -0.8 < -0.4 < max(depths) < 0.2


@pytest.mark.parametrize(
    ("source", "words"), [("ACTIVE", "no camera"), ("SELECTED", "No camera is selected"), ("FILE", "No camera path")]
)
def test_no_camera_gets_a_message_and_changes_nothing(scene, settings, source, words):
    settings.view_source = source
    with pytest.raises(RuntimeError, match=words):
        bpy.ops.nerfkiln.import_views()
    assert len(scene.objects) == 1


def test_cancelling_leaves_no_files_or_objects(scene, settings):
    steps = views.import_views_steps(SceneRef(scene))
    while not list(workspace.folder(scene).glob("results/.*/views")):
        next(steps)
    steps.close()
    assert len(scene.objects) == 1
    end = time.monotonic() + 30
    while list((workspace.folder(scene) / "results").iterdir()):
        assert time.monotonic() < end
        time.sleep(0.01)
