import math

import bpy
import numpy as np
import pytest
from mathutils import Euler

from blender_addon.capture.scene.cameras import read_camera
from nerfkiln.core.errors import KilnError
from tests.blender.capture import props


def random_camera(scene, random, kind):
    """Any sensor, frame, shift, pixel aspect and percentage, under a turned and scaled parent."""
    source, render = props.camera(random.uniform(-5, 5, 3)), scene.render
    source.parent = bpy.data.objects.new("Crane", None)
    scene.collection.objects.link(source.parent)
    source.parent.location, source.parent.rotation_euler = random.uniform(-20, 20, 3), Euler(random.uniform(-3, 3, 3))
    source.parent.scale, source.scale = (random.uniform(0.3, 3),) * 3, random.uniform(0.5, 2, 3)
    render.resolution_x, render.resolution_y = (int(side) for side in random.integers(130, 200, 2))
    render.resolution_percentage = int(random.integers(60, 101))
    lens = source.data
    lens.type, lens.sensor_fit = kind, str(random.choice(["AUTO", "HORIZONTAL", "VERTICAL"]))
    if kind == "PANO":
        lens.panorama_type = "EQUIRECTANGULAR"
        lens.longitude_min, lens.longitude_max = -random.uniform(0.6, 1.4), random.uniform(0.6, 1.4)
        lens.latitude_min, lens.latitude_max = -random.uniform(0.5, 0.9), random.uniform(0.5, 0.9)
    lens.lens, lens.ortho_scale = random.uniform(25, 120), random.uniform(1, 10)
    lens.sensor_width, lens.sensor_height = random.uniform(15, 45, 2)
    lens.shift_x, lens.shift_y = random.uniform(-0.3, 0.3, 2)
    render.pixel_aspect_x, render.pixel_aspect_y = random.uniform(1, 1.5, 2)
    scene.camera = source
    bpy.context.view_layer.update()
    return source


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(["PERSP"] * 6 + ["ORTHO"] * 2 + ["PANO"] * 2)))
def test_markers_lie_where_the_exported_camera_projects_them(scene, tmp_path, seed, kind):
    random = np.random.default_rng(seed)
    aim = read_camera(random_camera(scene, random, kind), scene.render)
    spots = (np.array([(0.2, 0.2), (0.8, 0.25), (0.3, 0.8), (0.75, 0.7)]) + random.uniform(-0.05, 0.05, (4, 2))) * (
        aim.width,
        aim.height,
    )
    depths = random.uniform(4, 9, 4)
    points = aim.unproject(spots, depths)
    for point, depth in zip(points, depths, strict=True):
        props.ball("Marker", point, 2 * (1 if kind == "ORTHO" else depth) / aim.fx, props.material(glow=1))
    scene.render.engine, scene.cycles.samples, scene.cycles.use_denoising = "CYCLES", 64, False
    scene.cycles.use_adaptive_sampling, scene.cycles.max_bounces = False, 0
    own = props.render_directly(tmp_path / "own.exr")[..., 3]

    dataset, _ = props.capture(tmp_path / "set", rig="SCENE_CAMERAS", samples=64)

    (frame,) = dataset.train
    for picture in (own, props.alpha_of(frame)):
        assert picture.shape == (frame.camera.height, frame.camera.width)
        for expected in frame.camera.project(points)[0]:
            assert np.linalg.norm(props.centroid(picture, expected) - expected) < 0.1


@pytest.mark.parametrize("kind", ["PERSP", "ORTHO"])
def test_cameras_match_blenders_projection_matrix(scene, kind):
    random = np.random.default_rng(1)
    for _ in range(40):
        source, render = random_camera(scene, random, kind), scene.render
        camera = read_camera(source, render)
        size = {"x": camera.width, "y": camera.height, "scale_x": render.pixel_aspect_x}
        matrix = source.calc_matrix_camera(bpy.context.view_layer.depsgraph, **size, scale_y=render.pixel_aspect_y)
        point = camera.unproject(random.uniform(0, 80, 2), np.array(5.0))
        clip = np.array(matrix @ source.matrix_world.normalized().inverted()) @ (*point, 1)
        expected = (clip[:2] / clip[3] * (1, -1) + 1) / 2 * (camera.width, camera.height)
        assert camera.project(point)[0] == pytest.approx(expected, abs=0.01)


def test_a_portrait_frame_fits_the_sensor_to_its_height(scene):
    props.set_size(1080, 1920)
    camera = read_camera(props.camera((0, -5, 0)), scene.render)
    assert (camera.fx, camera.fy) == pytest.approx((2666.7, 2666.7), abs=0.05)


def test_a_fisheye_is_refused_by_name(scene):
    source = props.camera((0, -5, 0), name="Dome")
    source.data.type, source.data.panorama_type = "PANO", "FISHEYE_EQUISOLID"
    with pytest.raises(KilnError, match=r"Dome.*Fisheye Equisolid"):
        read_camera(source, scene.render)


def test_a_mirrored_and_sheared_camera_becomes_rigid(scene):
    source = props.camera((3, -5, 2))
    source.parent = props.cube(scale=(-1, 2, 3))
    bpy.context.view_layer.update()
    rotation = read_camera(source, scene.render).pose[:3, :3]
    assert rotation @ rotation.T == pytest.approx(np.eye(3))
    assert math.isclose(np.linalg.det(rotation), 1)
