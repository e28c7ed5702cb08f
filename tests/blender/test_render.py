"""Final renders with a NeRF in them, in Cycles."""

import bpy
import numpy as np
import pytest
from mathutils import Matrix, Vector

from blender_addon.capture.scene.cameras import read_camera
from nerfkiln import images, read_dataset
from tests.blocks import BLUE, ORANGE, add_block

GREEN = (0, 1, 0)
FRONT = np.array([0, -0.5, 0])  # the middle of the orange block's near face


@pytest.fixture
def studio(scene, nerf, tmp_path):
    """The NeRF stands where the blocks stood, and the camera looks along +Y from four units away."""
    nerf.location, nerf.nerfkiln.use_proxy = nerf.nerfkiln.centre, False
    scene.camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    scene.collection.objects.link(scene.camera)
    scene.camera.location, scene.camera.rotation_euler = (0, -4, 0), (np.pi / 2, 0, 0)
    render = scene.render
    render.engine, render.film_transparent, render.resolution_x, render.resolution_y = "CYCLES", True, 96, 96
    render.image_settings.file_format, render.image_settings.color_mode = "OPEN_EXR", "RGBA"
    render.filepath = str(tmp_path / "frame")
    scene.cycles.samples, scene.cycles.use_denoising = 16, False
    return scene


def render(scene):
    bpy.ops.nerfkiln.render(write_still=True)
    return images.read_linear(f"{scene.render.filepath}.exr")


def at(scene, picture, point):
    column, row = read_camera(scene.camera, scene.render).project(np.array(point, float))[0].astype(int)
    return picture[row - 1 : row + 2, column - 1 : column + 2].mean((0, 1))


def compositor(scene):
    """The tree, its Render Layers node and the socket of its output."""
    if bpy.app.version < (5, 0):
        scene.use_nodes = True
        return scene.node_tree, scene.node_tree.nodes["Render Layers"], scene.node_tree.nodes["Composite"].inputs[0]
    tree = scene.compositing_node_group = bpy.data.node_groups.new("Compositor", "CompositorNodeTree")
    tree.interface.new_socket("Image", in_out="OUTPUT", socket_type="NodeSocketColor")
    return tree, tree.nodes.new("CompositorNodeRLayers"), tree.nodes.new("NodeGroupOutput").inputs[0]


def test_the_nerf_and_the_meshes_hide_each_other_and_nothing_is_left_behind(studio):
    add_block(studio, (-0.25, -0.9, 0), 0.15, GREEN)
    add_block(studio, (0.5, 0.9, -0.3), 0.3, GREEN)
    before = [len(blocks) for blocks in (bpy.data.objects, bpy.data.meshes, bpy.data.materials, bpy.data.node_groups)]
    picture = render(studio)
    np.testing.assert_allclose(at(studio, picture, (-0.25, -1.05, 0)), (*GREEN, 1), atol=0.02)
    for point, strongest in (((0.3, -0.5, -0.25), 0), (BLUE[0] + (0, -0.25, 0), 2)):  # orange and blue, not green
        *light, alpha = at(studio, picture, point)
        assert (np.argmax(light), alpha) == (strongest, pytest.approx(1, abs=0.02))
    assert at(studio, picture, BLUE[0] * (-1, 1, 1))[3] < 0.02
    assert before == [
        len(each) for each in (bpy.data.objects, bpy.data.meshes, bpy.data.materials, bpy.data.node_groups)
    ]
    assert [image.name for image in bpy.data.images] == ["Render Result"]


def test_the_nerf_gives_back_the_light_that_was_captured(studio, blocks):
    """From a training camera. Between the blocks' 20, view-dependent colour is a guess, and blue up to 0.33 off."""
    nearest = min((frame.camera for frame in read_dataset(blocks / "dataset").train), key=lambda view: view.position[1])
    studio.camera.matrix_world = Matrix(nearest.pose.tolist())
    picture = render(studio)
    for point, light in ((FRONT, ORANGE[2]), (BLUE[0] + (0, -0.25, 0), BLUE[2])):
        np.testing.assert_allclose(at(studio, picture, point), (*light, 1), atol=0.02, rtol=0.03)


def test_the_artists_compositor_gets_the_nerfs_depth(studio):
    studio.view_layers[0].use_pass_z = True
    tree, layers, output = compositor(studio)
    tree.links.new(layers.outputs["Depth"], output)
    assert at(studio, render(studio), FRONT)[0] == pytest.approx(3.5, abs=0.1)


def test_it_follows_the_depth_of_field(studio):
    def soft_pixels(focus):
        studio.camera.data.dof.focus_distance = focus
        alpha = render(studio)[..., 3]
        return ((alpha > 0.1) & (alpha < 0.9)).sum()

    studio.camera.data.dof.use_dof, studio.camera.data.dof.aperture_fstop = True, 0.25
    assert soft_pixels(1.5) > 2 * soft_pixels(3.5)


def test_an_animation_follows_the_objects_keys(studio, nerf):
    studio.frame_start, studio.frame_end = 5, 7
    for frame, x in ((5, -0.8), (6, 0.8), (7, 0.8)):
        nerf.location.x, nerf.hide_render = x, frame == 7
        nerf.keyframe_insert("location", frame=frame)
        nerf.keyframe_insert("hide_render", frame=frame)
    studio.frame_set(2)
    bpy.ops.nerfkiln.render(animation=True)
    pictures = [images.read_linear(f"{studio.render.filepath}{frame:04}.exr") for frame in (5, 6, 7)]
    covered = [[round(at(studio, picture, (x, -0.5, 0))[3]) for x in (-0.8, 0.8)] for picture in pictures]
    assert covered == [[1, 0], [0, 1], [0, 0]]
    assert studio.frame_current == 2


def test_a_nerf_with_no_surface_renders_without_a_proxy(studio, nerf):
    nerf.nerfkiln.use_proxy = True
    bpy.ops.nerfkiln.add_region(role="ERASE")
    bpy.context.object.scale = (9, 9, 9)
    assert not render(studio).any()


def test_the_proxy_shows_in_a_mirror_and_casts_a_shadow(studio, nerf):
    floor = add_block(studio, (0, 0, -10.55), 10, (0, 0, 0))
    surface = floor.data.materials[0].node_tree.nodes["Principled BSDF"].inputs
    surface["Base Color"].default_value, surface["Metallic"].default_value = (1, 1, 1, 1), 0.5
    surface["Roughness"].default_value = 0
    sun = bpy.data.objects.new("Sun", bpy.data.lights.new("Sun", "SUN"))
    sun.data.color, sun.data.energy, sun.rotation_euler = GREEN, 5, (0, np.pi / 4, 0)
    studio.collection.objects.link(sun)
    studio.camera.location = (0, -5, 1.5)
    studio.camera.rotation_euler = Vector((0, -5, 2)).to_track_quat("Z", "Y").to_euler()
    plain = render(studio)
    nerf.nerfkiln.use_proxy = True
    shadowed = render(studio)
    mirrored, shaded = (0, -1.2, -0.55), (-1, 0, -0.55)
    assert at(studio, plain, mirrored)[0] < 0.01 < 0.25 < at(studio, shadowed, mirrored)[0]
    assert at(studio, shadowed, shaded)[1] < 0.4 * at(studio, plain, shaded)[1]
    np.testing.assert_allclose(at(studio, shadowed, FRONT), at(studio, plain, FRONT), atol=0.02)
