"""What the importers make, as Cycles renders it."""

import io
import json

import bpy
import numpy as np
import pytest
from PIL import Image

from blender_addon.capture.scene.cameras import apply_camera, read_camera
from blender_addon.importers import shapes
from blender_addon.link.steps import complete
from blender_addon.scene import cameras, placing
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.images import read_linear, write_exr
from nerfkiln.protocol import exchange

SQUARE = {
    "centre": np.array([0.0, 0, 0]),
    "vertices": np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]], np.float32),
    "faces": np.array([[0, 1, 2], [0, 2, 3]], np.int32),
}


def flat_camera(position, target=(0, 0, 0), width=2.0):
    return Camera(
        look_at(np.array(position, float), np.array(target)), 32, 32, 32 / width, 32 / width, 16, 16, "orthographic"
    )


def render(scene, camera, folder, samples=4):
    """Premultiplied linear light, rows from the top."""
    scene.camera = cameras.new_camera("Probe", camera, np.linalg.norm(camera.position))
    scene.collection.objects.link(scene.camera)
    apply_camera(camera, scene.camera, scene.render)
    scene.render.engine, scene.render.film_transparent = "CYCLES", True
    scene.cycles.samples, scene.cycles.use_denoising, scene.cycles.filter_width = samples, False, 0.01
    scene.render.image_settings.file_format, scene.render.filepath = "OPEN_EXR", str(folder / "render.exr")
    scene.render.image_settings.color_mode = "RGBA"
    bpy.ops.render.render(write_still=True)
    return read_linear(folder / "render.exr")


def add_mesh(scene, folder, arrays):
    exchange.write(folder / "mesh.npz", arrays)
    obj = complete(shapes.load_mesh(folder / "mesh.npz", "Mesh", textures=folder / "textures"))
    placing.add_to_scene(scene, [obj])
    return obj


def test_vertex_colours_glow_as_they_are(scene, tmp_path):
    obj = add_mesh(scene, tmp_path, SQUARE | {"colours": np.float32([[0.2, 3, 0.5, 1]] * 4)})
    assert not obj.data.validate()
    assert all(face.use_smooth for face in obj.data.polygons)
    np.testing.assert_allclose(render(scene, flat_camera([0, 0, 5]), tmp_path)[16, 16], [0.2, 3, 0.5, 1], rtol=0.01)


@pytest.mark.parametrize(("eye", "slant"), [([0, 0, 5], 0), ([0, -4, 3], 0.16)])
def test_sheen_grows_with_the_viewing_angle(scene, tmp_path, eye, slant):
    colours, sheen = np.float32([[0.2, 0.2, 0.2, 1]] * 4), np.float32([[1, 0, -0.5]] * 4)
    add_mesh(scene, tmp_path, SQUARE | {"colours": colours, "sheen": sheen})
    np.testing.assert_allclose(render(scene, flat_camera(eye), tmp_path)[16, 16, :3], 0.2 + slant * sheen[0], rtol=0.01)


def test_a_texture_is_upright_at_full_brightness_and_saved_with_the_file(scene, tmp_path):
    pixels, png = np.zeros((8, 8, 3), np.uint8), io.BytesIO()
    pixels[:4, :4] = 255, 188, 0
    Image.fromarray(pixels).save(png, "PNG")
    uvs = (SQUARE["vertices"][SQUARE["faces"], :2] + 1) / 2
    add_mesh(
        scene, tmp_path, SQUARE | {"uvs": uvs, "png": np.frombuffer(png.getvalue(), np.uint8), "gain": np.array(4.0)}
    )
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "a.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "a.blend"))
    picture = render(bpy.context.scene, flat_camera([0, 0, 5]), tmp_path)
    np.testing.assert_allclose(picture[[8, 8, 24], [8, 24, 8], :3], [[4, 2, 0], [0, 0, 0], [0, 0, 0]], atol=0.03)


def painted_square(textured):
    """Orange, with a glint and a sheen that no exporter has a place for."""
    arrays = SQUARE | {"gain": np.array(2.0), "sheen": np.float32([[1, 0, 0]] * 4)}
    if not textured:
        return arrays | {"colours": np.float32([[1, 0.2, 0.05, 1]] * 4), "glints": np.float32([[3, 0, 0]] * 4)}
    arrays |= {"uvs": (SQUARE["vertices"][SQUARE["faces"], :2] + 1) / 2, "glint_scale": np.array(3.0)}
    for key, codes in (("png", (255, 124, 63)), ("glint_png", (255, 0, 0))):
        png = io.BytesIO()
        Image.new("RGB", (4, 4), codes).save(png, "PNG")
        arrays[key] = np.frombuffer(png.getvalue(), np.uint8)
    return arrays


def light_evenly(scene):
    """A flat matte surface then shows its base colour."""
    scene.world = bpy.data.worlds.new("White")
    if bpy.app.version < (5, 0):
        scene.world.use_nodes = True
    scene.world.node_tree.nodes["Background"].inputs["Color"].default_value = (1, 1, 1, 1)


@pytest.mark.parametrize("textured", [False, True])
def test_a_mesh_emits_its_baked_light_and_is_not_lit_again(scene, tmp_path, textured):
    add_mesh(scene, tmp_path, painted_square(textured))
    light_evenly(scene)
    np.testing.assert_allclose(render(scene, flat_camera([0, 0, 5]), tmp_path)[16, 16], [8, 0.4, 0.1, 1], rtol=0.015)


@pytest.mark.parametrize("textured", [False, True])
@pytest.mark.parametrize("suffix", ["glb", "fbx", "usdc"])
def test_a_mesh_keeps_its_colours_through_blenders_own_exporters(scene, tmp_path, suffix, textured):
    save, load = {
        "glb": (bpy.ops.export_scene.gltf, bpy.ops.import_scene.gltf),
        "fbx": (bpy.ops.export_scene.fbx, bpy.ops.import_scene.fbx),
        "usdc": (bpy.ops.wm.usd_export, bpy.ops.wm.usd_import),
    }[suffix]
    add_mesh(scene, tmp_path, painted_square(textured))
    save(filepath=str(tmp_path / f"a.{suffix}"))
    bpy.ops.wm.read_homefile(use_empty=True)
    load(filepath=str(tmp_path / f"a.{suffix}"))
    if suffix == "fbx" and not textured:  # An FBX material cannot name a layer of colours.
        colour = bpy.data.meshes[0].color_attributes[0].data[0].color[:3]
    else:
        if suffix != "glb":  # which is unlit
            light_evenly(bpy.context.scene)
        colour = render(bpy.context.scene, flat_camera([0, 0, 5]), tmp_path)[8:24, 8:24, :3].mean((0, 1))
    np.testing.assert_allclose(colour, [1, 0.2, 0.05], atol=0.05)


def test_points_render_in_their_colours(scene, tmp_path):
    grid = np.float32([[x, y, 0] for x in np.linspace(-1, 1, 12) for y in np.linspace(-1, 1, 12)])
    colours, normals = np.float32([[0.2, 0.4, 0.6, 1]] * len(grid)), np.float32([[0, 0, 1]] * len(grid))
    add_mesh(
        scene,
        tmp_path,
        SQUARE | {"vertices": grid, "faces": SQUARE["faces"][:0], "colours": colours, "normals": normals},
    )
    np.testing.assert_allclose(render(scene, flat_camera([0, 0, 5]), tmp_path).mean((0, 1)), colours[0], rtol=0.02)


@pytest.mark.parametrize("scale", [0.01, 50])
def test_a_volume_follows_the_rendering_integral_in_its_place(scene, tmp_path, scale):
    voxel, centre = 0.125 * scale, np.array([3.0, -2, 1]) * scale
    density = np.zeros((32,) * 3, np.float32)
    density[4:12, 4:12, 4:12] = 2 / (8 * voxel)  # an optical depth of 2 across the cube
    colour = np.broadcast_to(np.float16([0.2, 0.5, 2]), (32, 32, 32, 3))
    arrays = {"origin": centre - 39.5 * voxel, "voxel": np.array(voxel), "firsts": np.full((1, 3), 32)}
    exchange.write(tmp_path / "a.npz", arrays | {"density_0": density, "colour_0": colour})
    placing.add_to_scene(scene, [complete(shapes.load_volume(tmp_path / "a.npz", tmp_path / "a.vdb", "Smoke"))])
    for direction in ([0, 0, 1], [0, -1, 0]):
        camera = flat_camera(centre + 1.5 * scale * np.array(direction), centre, 2 * scale)
        picture = render(scene, camera, tmp_path, samples=32)
        opacity = 1 - np.exp(-2)
        np.testing.assert_allclose(
            picture[11:21, 11:21].mean((0, 1)), np.multiply([0.2, 0.5, 2, 1], opacity), rtol=0.05
        )
        middle = np.average(camera.pixel_centres().reshape(-1, 2), 0, picture[..., 3].ravel())
        nudge = 0.001 * camera.fx * (bpy.app.version >= (5, 0))  # its Cycles moves a volume of any size by about 1 mm
        np.testing.assert_allclose(middle, 16, atol=0.2 + nudge)  # a tenth of a voxel


def test_a_volumes_sheen_follows_the_angle_however_the_object_is_turned(scene, tmp_path):
    density = np.zeros((32,) * 3, np.float32)
    density[8:24, 8:24, 8:24] = 10
    vectors = {"colour_0": [0.2, 0.2, 0.2], "normal_0": [0, 0, 1], "sheen_0": [0.6, -0.1, 0]}
    arrays = {name: np.broadcast_to(np.float16(value), (32, 32, 32, 3)) for name, value in vectors.items()}
    arrays |= {"origin": np.full(3, -15.5 / 16), "voxel": np.array(1 / 16), "firsts": np.zeros((1, 3), int)}
    exchange.write(tmp_path / "a.npz", arrays | {"density_0": density})
    obj = complete(shapes.load_volume(tmp_path / "a.npz", tmp_path / "a.vdb", "Velvet"))
    placing.add_to_scene(scene, [obj])
    obj.rotation_euler.x, obj.scale = np.pi / 2, (1.5, 1.5, 1.5)
    for direction, light in (([0, -1, 0], [0.2, 0.2, 0.2]), ([0, 0, 1], [0.8, 0.1, 0.2])):
        picture = render(scene, flat_camera(3 * np.array(direction), np.zeros(3), 2), tmp_path, samples=32)
        np.testing.assert_allclose(picture[11:21, 11:21, :3].mean((0, 1)), light, rtol=0.06)


def test_planes_lay_over_each_other(scene, tmp_path):
    camera = Camera(look_at(np.array([3.0, -4, 2]), np.zeros(3)), 32, 32, 40, 40, 12, 18)
    frame, entries = np.array([[0, 32], [32, 32], [32, 0], [0, 0]]), []
    near, far = np.zeros((32, 32, 4), np.float32), np.zeros((32, 32, 4), np.float32)
    near[:16], far[:, :10] = [0.5, 0, 0, 0.5], [0, 2, 0, 1]
    for depth, pixels, used in ((4, near, [0, 15 / 32, 1, 1]), (6, far, [0, 0, 11 / 32, 1])):
        write_exr(tmp_path / f"{depth}.exr", pixels)
        corners = camera.unproject(frame, np.full(4, depth)).tolist()
        entries.append({"file": f"{depth}.exr", "depth": depth, "corners": corners, "used": used})
    (tmp_path / "planes.json").write_text(json.dumps({"planes": entries}))
    placing.add_to_scene(scene, shapes.load_planes(tmp_path, camera.pose, "Cards"))
    for path in tmp_path.glob("*.exr"):
        path.unlink()
    assert np.abs(render(scene, camera, tmp_path, samples=64) - (near + (1 - near[..., 3:]) * far)).mean() < 0.005


def test_a_moving_camera_passes_through_each_view(scene):
    turns = np.linspace(0, 2 * np.pi, 6)
    poses = [look_at(np.array([np.cos(turn), np.sin(turn), 0.3]), np.zeros(3)) for turn in turns]
    views = [Camera(pose, 1920, 1080, 900 + 90 * n, 900 + 90 * n, 960, 540) for n, pose in enumerate(poses)]
    obj = cameras.new_moving_camera("Path", views, 1, first_frame=10)
    placing.add_to_scene(scene, [obj])
    for frame, view in enumerate(views, 10):
        scene.frame_set(frame)
        found = read_camera(obj, scene.render)
        np.testing.assert_allclose(found.pose, view.pose, atol=1e-5)
        assert found.fx == pytest.approx(view.fx)
