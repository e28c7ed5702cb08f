"""A scene that trains in seconds: two glowing blocks, off centre and unlike, so that no mirrored axis goes unseen."""

import bpy
import numpy as np

# The centre, the half side and the light of each. Blue is brighter than white, so a view transform matters.
ORANGE = np.array([0.0, 0, 0]), 0.5, (0.8, 0.25, 0.05)
BLUE = np.array([0.3, 0, 0.75]), 0.25, (0.1, 0.4, 1.5)
BOUNDS = np.array([[-0.5, -0.5, -0.5], [0.55, 0.5, 1.0]])


def add_block(scene, centre, half, light):
    corners = np.array(list(np.ndindex(2, 2, 2))) * 2 - 1
    faces = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
    obj = bpy.data.objects.new("Block", bpy.data.meshes.new("Block"))
    obj.data.from_pydata((corners * half).tolist(), [], faces)
    material = bpy.data.materials.new("Glow")
    if bpy.app.version < (5, 0):
        material.use_nodes = True
    material.diffuse_color = (*light, 1)
    inputs = material.node_tree.nodes["Principled BSDF"].inputs
    inputs["Base Color"].default_value, inputs["Specular IOR Level"].default_value = (0, 0, 0, 1), 0
    inputs["Emission Color"].default_value, inputs["Emission Strength"].default_value = (*light, 1), 1
    obj.data.materials.append(material)
    obj.location = centre
    scene.collection.objects.link(obj)
    return obj


def build_blocks(scene, folder):
    """Add the blocks, and settings for a quick bake into `folder`."""
    scene.render.engine = "CYCLES"
    settings = scene.nerfkiln
    settings.folder, settings.seconds, settings.mesh_resolution = str(folder), 3, 48
    settings.views, settings.test_views, settings.size, settings.samples = 20, 2, (64, 64), 4
    return [add_block(scene, *block) for block in (ORANGE, BLUE)]
