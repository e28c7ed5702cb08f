"""The demo's scene: three glazed pots fresh from the kiln, and some oranges, on a wooden board."""

import itertools
import math

import bmesh
import bpy
from mathutils import Matrix, Vector

_BOARD_TOP = 0.1

# Radius and height, from the centre of the foot, up the outside and down the inside.
_BOARD = [(0, 0), (0.9, 0), (0.98, 0.0), (1.0, 0.02), (1.0, 0.08), (0.98, 0.1), (0.9, 0.1), (0, 0.1)]
_VASE = [
    *[(0, 0), (0.17, 0), (0.19, 0.02), (0.25, 0.16), (0.39, 0.5), (0.36, 0.74), (0.15, 0.9), (0.1, 1.04)],
    *[(0.18, 1.2), (0.19, 1.23), (0.15, 1.22), (0.07, 1.04), (0.07, 0.9), (0, 0.88)],
]
_BOWL = [
    *[(0, 0), (0.15, 0), (0.16, 0.01), (0.16, 0.05), (0.32, 0.11), (0.42, 0.26), (0.42, 0.29), (0.385, 0.28)],
    *[(0.29, 0.14), (0.12, 0.085), (0, 0.08)],
]
_JUG = [
    *[(0, 0), (0.17, 0), (0.19, 0.01), (0.25, 0.14), (0.24, 0.32), (0.15, 0.46), (0.19, 0.6), (0.19, 0.62)],
    *[(0.16, 0.61), (0.12, 0.46), (0.2, 0.3), (0.15, 0.06), (0, 0.05)],
]
_ORANGES = [(0.26, -0.5, 0.34), (0.47, -0.38, 0.35), (0.27, -0.27, 0.35), (-0.12, -0.75, 0.215)]


def build(scene):
    """Fill an empty scene."""
    _add(scene, "Board", _lathe(_BOARD), _wood(), (0, 0, 0))
    cobalt, cream, teal = (0.01, 0.04, 0.32), (0.8, 0.72, 0.55), (0.01, 0.3, 0.27)
    bands = [(0, (0.4, 0.13, 0.05)), (0.1, cobalt), (0.36, cream), (0.4, cobalt), (0.43, cream), (0.55, cobalt)]
    _add(scene, "Vase", _lathe(_VASE), _glaze([*bands, (0.58, cream), (0.62, cobalt), (0.94, cream)]), (0.08, 0.38))
    _add(scene, "Bowl", _lathe(_BOWL), _glaze([(0, cream), (0.3, teal), (0.9, cream)]), (0.34, -0.38))
    red = _glaze([(0, cream), (0.42, (0.42, 0.015, 0.01))], runs=0.5)
    _add(scene, "Jug", _jug(), red, (-0.52, -0.18)).rotation_euler.z = math.radians(200)
    peel = _peel()
    for place in _ORANGES:
        shape = bmesh.new()
        bmesh.ops.create_icosphere(shape, subdivisions=2, radius=0.125)
        _add(scene, "Orange", shape, peel, place)
    _light(scene)
    scene.render.engine = "CYCLES"
    scene.view_settings.view_transform = "Khronos PBR Neutral"


def _lathe(profile):
    shape = bmesh.new()
    points = [shape.verts.new((radius, 0, height)) for radius, height in profile]
    edges = [shape.edges.new(pair) for pair in itertools.pairwise(points)]
    bmesh.ops.spin(shape, geom=points + edges, axis=(0, 0, 1), angle=math.tau, steps=24)
    bmesh.ops.remove_doubles(shape, verts=shape.verts, dist=1e-5)
    return shape


def _jug():
    shape = _lathe(_JUG)
    for vertex in shape.verts:  # Pull a lip.
        if vertex.co.z > 0.55 and vertex.co.x < 0:
            vertex.co.x -= 0.07 * math.exp(-((vertex.co.y / 0.05) ** 2))
    start = Matrix.Translation((0.17, 0, 0.54)) @ Matrix.Rotation(math.pi / 2, 4, "Y")
    ring = bmesh.ops.create_circle(shape, segments=8, radius=0.03, matrix=start)["verts"]
    edges = list({edge for vertex in ring for edge in vertex.link_edges})
    bmesh.ops.spin(shape, geom=ring + edges, cent=(0.21, 0, 0.37), axis=(0, 1, 0), angle=3.4, steps=10)
    return shape


def _add(scene, name, shape, material, place):
    mesh = bpy.data.meshes.new(name)
    bmesh.ops.recalc_face_normals(shape, faces=shape.faces)
    shape.to_mesh(mesh)
    shape.free()
    mesh.shade_smooth()
    mesh.materials.append(material)
    obj = bpy.data.objects.new(name, mesh)
    obj.location = (*place, _BOARD_TOP)[:3]
    obj.modifiers.new("Smooth", "SUBSURF").levels = 2
    scene.collection.objects.link(obj)
    return obj


def _material(name, colour, roughness):
    """The material, a function that adds a node to it, and one that colours it by a ramp."""
    material = bpy.data.materials.new(name)
    if bpy.app.version < (5, 0):
        material.use_nodes = True
    material.diffuse_color, tree = (*colour, 1), material.node_tree
    surface = tree.nodes["Principled BSDF"]
    surface.inputs["Roughness"].default_value = roughness

    def node(kind, inputs=(), **settings):
        made = tree.nodes.new(f"ShaderNode{kind}")
        made.location = 200 * len(tree.nodes) - 2000, 300
        for key, value in settings.items():
            setattr(made, key, value)
        for key, source in dict(inputs).items():
            if isinstance(source, bpy.types.NodeSocket):
                tree.links.new(source, made.inputs[key])
            else:
                made.inputs[key].default_value = source
        return made

    def paint(factor, stops, interpolation="LINEAR"):
        ramp = node("ValToRGB", {0: factor})
        ramp.color_ramp.interpolation, elements = interpolation, ramp.color_ramp.elements
        elements.remove(elements[1])
        for index, (position, tint) in enumerate(stops):
            stop = elements.new(position) if index else elements[0]
            stop.position, stop.color = position, (*tint, 1)
        tree.links.new(ramp.outputs[0], surface.inputs["Base Color"])

    return material, node, paint


def _glaze(bands, runs=0.03):
    """Bands by height, from 0 to 1, whose edges have run in the firing."""
    material, node, paint = _material("Glaze", bands[1][1], 0.22)
    place = node("TexCoord").outputs["Generated"]
    streaks = node("VectorMath", {0: place, 1: (7, 7, 0.5)}, operation="MULTIPLY").outputs[0]
    noise = node("TexNoise", {"Vector": streaks, "Scale": 1.0, "Detail": 0}).outputs[0]
    height = node("Math", {0: node("SeparateXYZ", {0: place}).outputs["Z"], 1: runs / 2}, operation="SUBTRACT")
    paint(
        node("Math", {0: noise, 1: runs, 2: height.outputs[0]}, operation="MULTIPLY_ADD").outputs[0], bands, "CONSTANT"
    )
    return material


def _wood():
    light, dark = (0.42, 0.22, 0.09), (0.17, 0.07, 0.025)
    material, node, paint = _material("Wood", light, 0.5)
    grain = node("VectorMath", {0: node("TexCoord").outputs["Object"], 1: (0.7, 9, 9)}, operation="MULTIPLY")
    noise = node("TexNoise", {"Vector": grain.outputs[0], "Scale": 1.3, "Detail": 2, "Distortion": 0.8})
    paint(noise.outputs[0], [(0.3, dark), (0.62, light)])
    return material


def _peel():
    orange = (0.9, 0.22, 0.005)
    material, node, paint = _material("Peel", orange, 0.4)
    paint(node("TexNoise", {"Scale": 2.0, "Detail": 0}).outputs[0], [(0.3, orange), (0.7, (0.9, 0.36, 0.01))])
    return material


def _light(scene):
    scene.world = bpy.data.worlds.new("Studio")
    if bpy.app.version < (5, 0):
        scene.world.use_nodes = True
    scene.world.node_tree.nodes["Background"].inputs["Color"].default_value = (0.42, 0.46, 0.52, 1)
    key = bpy.data.objects.new("Key", bpy.data.lights.new("Key", "SUN"))
    key.data.energy, key.data.angle, key.data.color = 3.2, math.radians(25), (1, 0.93, 0.82)
    key.location = (-2, -2, 3)
    key.rotation_euler = Vector(key.location).to_track_quat("Z", "Y").to_euler()
    scene.collection.objects.link(key)
